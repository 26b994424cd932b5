NAME small
OBJSENSE
    MAX
ROWS
 N  objective
 L  follower1
 L  follower2
 L  follower3
 L  follower4
 L  follower5
 L  follower6
 E  follower_eq1
 L  leader1
COLUMNS
    u[0]  objective  1.5
    u[0]  follower1  -1.0
    u[0]  follower2  1.0
    u[0]  leader1  2.0
    v  objective  -2.0
    v  follower1  1.0
    v  follower2  -1.0
    v  follower3  1.0
    v  follower4  -1.0
    v  follower5  1.0
    v  follower6  -1.0
    v  follower_eq1  1.0
    w  objective  3.0
    w  follower3  1.0
    w  follower4  -1.0
    w  follower_eq1  -2.0
    w  leader1  1.0
RHS
    rhs  objective  -7.0
    rhs  follower1  4.0
    rhs  follower2  -1.0
    rhs  follower3  6.0
    rhs  follower4  -1.0
    rhs  follower5  2.0
    rhs  follower6  -0.5
    rhs  leader1  10.0
BOUNDS
 LO bound  u[0]  0.0
 UP bound  u[0]  4.0
 MI bound  v
 PL bound  v
 MI bound  w
 UP bound  w  8.0
ENDATA
