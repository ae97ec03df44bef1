SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.4};
Disk(2) = {0.85, 0.1, 0, 0.3};
Physical Surface("steel", 3) = {1};
Physical Surface("brass", 7) = {2};
