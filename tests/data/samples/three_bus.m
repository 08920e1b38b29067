function mpc = three_bus
mpc.version = '2';
mpc.baseMVA = 100;
% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
  1 3 0   0 0 0 1 1 0 230 1 1.1 0.9;
  2 2 0   0 0 0 1 1 0 230 1 1.1 0.9;
  3 1 100 0 5 0 1 1 0 110 1 1.1 0.9;
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 0 0 0 0 1 100 1 200 0;
  2 0 0 0 0 1 100 1 80  10;
  3 0 0 0 0 1 100 0 500 0; % out of service
];
% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
  1 2 0 0.1 0 60 0 0 0    0 1 -360 360;
  2 3 0 0.1 0 0  0 0 1.05 0 1 -360 360; % no limit
  1 3 0 0.1 0 99 0 0 0    0 0 -360 360; % out of service
];
mpc.gencost = [
  2 0   0 3 0.1 10  7  0    0  0;
  1 250 0 3 10  500 30 1100 80 3100;
  2 0   0 2 1   0   0  0    0  0;
];
