"""An Inspect task that needs no model: inspect eval examples/inspect_task.py --model none"""

from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.scorer import match
from inspect_ai.solver import solver
from inspect_ai.util import sandbox

from traforetto.integrations.inspect import TraforettoConfig


@solver
def run_the_program():
    async def solve(state, generate):
        state.output.completion = (await sandbox().exec(["sh", "program.sh"])).stdout
        return state

    return solve


@task
def squares():
    samples = [
        Sample(f"Square {n}.", target=str(n * n), files={"program.sh": f"echo $(({n} * {n}))"})
        for n in (3, 4)
    ]
    return Task(
        samples, solver=run_the_program(), scorer=match(), sandbox=("traforetto", TraforettoConfig(cpu=1))
    )
