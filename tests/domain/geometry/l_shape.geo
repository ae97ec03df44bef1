// The built-in kernel, and a concave corner.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 0.5, 0};
Point(4) = {0.5, 0.5, 0}; Point(5) = {0.5, 1, 0}; Point(6) = {0, 1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
