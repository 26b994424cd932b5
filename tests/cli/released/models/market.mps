NAME market
ROWS
 N  cost
 G  demand
 L  limit
 E  share
 L  budget
COLUMNS
    build  cost  1  limit  -1
    build  budget  1
    gas  cost  3  demand  1
    gas  share  1
    wind  demand  1  limit  1
    spare  cost  -0.5  share  1
RHS
    rhs  demand  4  share  6
    rhs  budget  3
BOUNDS
 UP bound  build  5
 UP bound  gas  6
 UP bound  wind  6
ENDATA
