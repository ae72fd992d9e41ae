"""Set the Fortran model's heating from its temperature, so that it needs no correction."""

import rain

GAIN = 0.1 / (1.0685 - 0.486 - 0.1)  # the model's last correction, over the error that it left

problem = rain.Program(
    command=["./scbc"],
    parameters=[rain.Parameter("heating", low=-1, high=1, default=0, units="100 K/step")],
    target=0.486,
    episode_steps=200,
    units="100 degC",
    reward=lambda temperature, target, heating: -((GAIN * (temperature - target)) ** 2),
    scenarios={"physics 10 K warmer": {"physics_temperature": 390}},
)
