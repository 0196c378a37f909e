import asyncio

import pytest

from traforetto.common.api.limits import MIB
from traforetto.common.fairness.budgets import Budgets, ByteBudget
from traforetto.common.http.serving.unmetered import AdmissionQueue

pytestmark = pytest.mark.quick


async def turns_of(work):
    """How often the loop goes round while `work` runs."""
    task, turns = asyncio.ensure_future(work), 0
    while not task.done():
        turns += 1
        await asyncio.sleep(0)
    return turns


async def test_a_busy_clients_streams_step_one_at_a_time_and_a_neighbours_does_not_queue():
    budgets = Budgets()
    greedy, quiet, steps = budgets.of("greedy"), budgets.of("quiet"), []

    async def step(budget):
        await budget.pacer.stream_turn(16 * MIB)
        steps.append(budget.client_id)

    assert await turns_of(asyncio.gather(*map(step, [greedy] * 50 + [quiet]))) >= 49
    assert steps.index("quiet") <= 2


async def test_a_client_rests_off_its_debt_only_while_another_is_active():
    budgets = Budgets()
    pacer = budgets.of("greedy").pacer
    budgets.activity.note("greedy")
    pacer.add(60)
    assert await turns_of(pacer.stream_turn(0)) < 5
    budgets.activity.note("quiet")
    pacer.add(60)
    resting = asyncio.ensure_future(pacer.stream_turn(0))
    for _ in range(20):
        await asyncio.sleep(0)
    assert resting.cancel()


async def test_memory_is_lent_in_the_order_of_asking():
    budget, order = ByteBudget(10), []

    async def use(size):
        async with budget.hold(size):
            order.append(size)
            await asyncio.sleep(0)

    await asyncio.gather(*map(use, (6, 99, 1)))
    assert order == [6, 99, 1]


async def test_a_request_from_another_source_passes_a_burst():
    intake, order = AdmissionQueue(), []
    for source in ["burst"] * 200 + ["quiet"]:
        if not intake.admits():
            intake.wait(source, lambda source=source: order.append(source))
    while len(order) < 193:
        await asyncio.sleep(0)
    assert order.index("quiet") == 1
