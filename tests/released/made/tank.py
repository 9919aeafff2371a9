import kbinn_tf as kb


def dynamics(x, u, p, t):
    return {"level": -p.leak * x.level + p.gain * u.flow}


system = kb.System(
    name="tank",
    states=[kb.State("level", unit="m")],
    inputs=[kb.Input("flow")],
    outputs=[kb.Output("level", unit="m")],
    parameters=[kb.Parameter("leak", guess=1.0, lower=0.0, unit="1/s"), kb.Parameter("gain", guess=1.0)],
    dynamics=dynamics,
)
