world:
  height: 8
  width: 12
  step_time: 0.1
  collision_mode: stop

robot:
  kinematics: {name: diff}
  shape: {name: circle, radius: 0.3}
  state: [1, 4, 0]
  goal: [11, 4, 0]
  goal_threshold: 0.3
  vel_min: [0, -1]
  vel_max: [1, 1]

obstacle:
  - {shape: {name: circle, radius: 0.5}, state: [4, 4.1, 0]}
  - {shape: {name: circle, radius: 0.4}, state: [6.5, 2.6, 0]}
  - {shape: {name: circle, radius: 0.6}, state: [8, 4.4, 0]}
