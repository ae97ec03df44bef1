// A plate with a large hole, a slot, and a hole that the collar fills completely.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.15};
Disk(2) = {0.55, 0.5, 0, 0.25};
Rectangle(3) = {1.15, 0.25, 0, 0.2, 0.9, 0.09};
Disk(4) = {1.68, 0.4, 0, 0.05};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2:4}; Delete;};
