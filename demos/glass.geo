// A plate of 100 x 40 mm, in metres, with a slit from the middle of its left edge to its centre.
w = 1e-6;
Point(1) = {0, -0.02, 0}; Point(2) = {0.1, -0.02, 0}; Point(3) = {0.1, 0.02, 0};
Point(4) = {0, 0.02, 0}; Point(5) = {0, w, 0}; Point(6) = {0.05, 0, 0}; Point(7) = {0, -w, 0};
For i In {1:7}
  Line(i) = {i, i % 7 + 1};
EndFor
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Physical Curve("pulled") = {1, 3};
