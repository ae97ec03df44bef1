// A lug with a hole, in metres. It is welded to a wall, and pulled down at its far end.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.12, 0.04};
Disk(2) = {0.045, 0.02, 0, 0.01};
Disk(3) = {0.085, 0.04, 0, 0.012};
BooleanDifference{Surface{1}; Delete;}{Surface{2, 3}; Delete;}
e = 1e-5;
Physical Surface("steel") = {1};
Physical Curve("wall") = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("load") = Curve In BoundingBox{0.12 - e, -e, -e, 1, 1, e};
Mesh.MeshSizeMax = 0.0007;
