function mpc = valley
% A made-up six-bus grid for the tutorial: three power stations and a long spur to the hills.
mpc.version = '2';
mpc.baseMVA = 100;

% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    10 3   0  0 0 0 1 1 0 220 1 1.1 0.9;
    20 2  90 20 0 0 1 1 0 220 1 1.1 0.9;
    30 2 160 40 0 0 1 1 0 220 1 1.1 0.9;
    40 1 130 30 0 0 1 1 0 220 1 1.1 0.9;
    50 1  20  5 0 0 1 1 0 220 1 1.1 0.9;
    60 1   0  0 0 0 1 1 0 220 1 1.1 0.9;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    10 200 0 150 -100 1 300 1 260 60;
    20 100 0  80  -50 1 160 1 140 30;
    30 100 0  60  -40 1 120 1 100 20;
];

% from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    10 20 0.005 0.06 0 300 0 0 0 0 1 -360 360;
    10 30 0.008 0.09 0 300 0 0 0 0 1 -360 360;
    20 40 0.007 0.08 0 250 0 0 0 0 1 -360 360;
    30 40 0.004 0.05 0 250 0 0 0 0 1 -360 360;
    40 50 0.006 0.07 0 350 0 0 0 0 1 -360 360;
    50 60 0.005 0.06 0 200 0 0 0 0 1 -360 360;
];

% model startup shutdown n slope intercept
mpc.gencost = [
    2 900 0 2 25 400;
    2 300 0 2 48 250;
    2 100 0 2 75 150;
];
