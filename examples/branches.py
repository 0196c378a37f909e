"""Prepare a sandbox once, then try several things at the same time, each in a fork. Needs a server."""

import asyncio

from traforetto import AsyncSandbox


async def attempt(prepared: AsyncSandbox, factor: int) -> str:
    async with await prepared.fork() as box:
        result = await box.run(f"echo $(($(cat n) * {factor})) > n; cat n", check=True)
        return result.stdout.strip()


async def main() -> None:
    async with await AsyncSandbox.create() as prepared:
        await prepared.files.write("n", "6")
        print(*await asyncio.gather(*(attempt(prepared, factor) for factor in (5, 6, 7))))


asyncio.run(main())
