"""One small problem in every format, and ways to compare problems."""

import numpy as np

import jaxbilevel as jb
from jaxbilevel._model.problem import KEYWORDS

MPS = """NAME small
OBJSENSE
    MAX
ROWS
 N  profit
 L  cap
 G  need
 E  band
 E  tie
 L  budget
 N  unused
COLUMNS
    u[0]  profit  1.5  cap  -1
    u[0]  budget  2
    v  profit  -2  cap  1
    v  need  1  band  1
    v  tie  1  unused  9
    w  profit  3  need  1
    w  tie  -2  budget  1
RHS
    rhs  profit  -7  cap  4
    rhs  need  1  band  2
    rhs  budget  10  unused  5
RANGES
    range  cap  3  need  -5
    range  band  -1.5
BOUNDS
 UP bound  u[0]  4
 FR bound  v
 MI bound  w
 UP bound  w  8
ENDATA
"""
LP = r"""\ the same model, with each range as two rows
Maximize
 profit: 1.5 u[0] - 2 v + w + 2 w + 7
Subject To
 cap: - u[0] + v <= 4
 cap2: v - u[0] >= 1
 need: v + w
   <= 6
 need2: v + w - 1 >= 0
 band: 0.5 v + .5v =< 2
 band2: v > 5e-1
 tie: v - 2 w = 0
 budget: 2 u[0] + w <= 10
Bounds
 4 >= u[0]
 v free
 -inf <= w <= 8
End
"""
LP_AUX = "N 2\nM 7\nLC v\nLC w\nLO 1\nLO -2\n" + "".join(
    f"LR {row}\n" for row in ("cap", "cap2", "need", "need2", "band", "band2", "tie")
)
DIALECTS = {
    "index": "N 2\nM 4\nLC 2\nLC 1\nLR 3\nLR 0\nLR 1\nLR 2\nLO 2\nLO -1.\nOS -1",
    "name": "N 2\r\r\nM 4\r\r\nLC v\nLC w\nLR cap\nLR need\nLR band\nLR tie\nLO\t1\nLO -2\n",
    "old sections": "N 2\nM 4\nOS 1\n@VARSBEGIN\nv 1\nw -2\n@CONSTSBEGIN\ncap\nneed\nband\ntie\n",
    "new sections": "# a comment\n@NUMVARS\n2\n@NUMCONSTRS\n4\n@OBJSENSE\nMAX\n@VARSBEGIN\nw 2\n"
    "v -1\n@VARSEND\n@CONSTRSBEGIN\ncap\nneed\nband\ntie\n@CONSTRSEND\n@MPS\nsmall.mps\n",
}
PROBLEM = jb.Problem(
    name="small",
    sense="max",
    offset=7,
    d_x=[1.5],
    d_y=[-2, 3],
    c=[1, -2],
    A=[[-1], [1], [0], [0], [0], [0]],
    B=[[1, 0], [-1, 0], [1, 1], [-1, -1], [1, 0], [-1, 0]],
    b=[4, -1, 6, -1, 2, -0.5],
    B_eq=[[1, -2]],
    b_eq=[0],
    A_leader=[[2]],
    B_leader=[[0, 1]],
    b_leader=[10],
    x_bounds=(0, 4),
    y_bounds=[(None, None), (None, 8)],
    x_names=["u[0]"],
    y_names=["v", "w"],
    b_names=["cap.upper", "-cap.lower", "need.upper", "-need.lower", "band.upper", "-band.lower"],
    b_eq_names=["tie"],
)
JULIA = """#Processing a sample
Fx = [ 2; 1];
Fy = [ 4];
fy = [-1/4];  # the nominal cost
Gx = [];
Gy = [];
bG = [];
gx = [ 1 0; -1 0
       0 1; 0 -3/3];
gy = [ -1; -1; 1.0; 1];
bg = [ 0; 0; -1; -1];
"""


def assert_same(found, expected):
    for field in KEYWORDS:
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field), field)


def write(folder, name, text):
    path = folder / name
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path
