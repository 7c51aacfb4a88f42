"""A peer's half of a `match` without proof: it runs a unit, then answers for the shortlist."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.packing import pack_array
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.jobs.match.algorithm.propagation.messages import Method
from p2pmatch.jobs.match.algorithm.propagation.propagator import ShardPropagator
from p2pmatch.jobs.match.messages import unpack_plan
from p2pmatch.jobs.match.methods.messages import NO_UNIT, Step, only
from p2pmatch.jobs.match.methods.runner import PropagationRunner
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.endpoint import RefusedError


class PropagationWorker(MatchWorker):
    _courier: PropagationRunner | None = None
    _attempt = 0

    async def handle(self, operation: Any, body: Any) -> Any:
        if operation == Step.PREPARE:
            return await self._prepare(*body)
        if operation == Step.AMONG:
            return await self.endpoint.compute(partial(self._among, body))
        if operation not in (Step.RUN, Step.LETTER, Step.BEST):
            return await super().handle(operation, body)
        courier, (attempt, *arguments) = self._courier, body
        if courier is None or courier.attempt != attempt:
            raise RefusedError(f"{self.endpoint.name} has no beliefs for this query", NO_UNIT)
        if operation == Step.LETTER:
            return courier.receive(*arguments)
        if operation == Step.RUN:
            await courier.run()
            return [courier.client.meter.bytes, courier.client.meter.messages]
        best = await courier.best(*arguments)
        return [[pack_array(keys, "u8"), pack_array(beliefs, "f4")] for keys, beliefs in best]

    def close(self) -> None:
        super().close()
        if self._courier:
            self._courier.close()

    async def _prepare(
        self, attempt: int, shards: Any, own: int, others: list[int], plan: Any, method: Any
    ) -> None:
        def build() -> ShardPropagator:
            pricings, memory = self.holder.pricings, self.host.limits.memory
            pricing = Pricing(self.pattern, self.shard.merged) if pricings[1:] else pricings[0]
            return ShardPropagator(pricing, unpack_plan(plan), Method(*method), others, memory)

        self._attempt = max(self._attempt, attempt)
        unit = await self.endpoint.compute(build)
        # A later attempt may have overtaken this one.
        if attempt == self._attempt:
            self.close()
            client = ShardClient.unpack(self.endpoint, self.spec, shards)
            self._courier = PropagationRunner(unit, client, own, attempt)

    def _among(self, packed: bytes) -> bytes:
        pattern = self.pattern
        request = codec.unpack_request(pattern, packed)
        reply, tail = self.holder.reply(request), np.uint64(64 - request.key_bits)
        listed = {q.topic: q.keys >> tail for q in request.questions if q.topic < pattern.size}
        answers = []
        for question, answer in zip(request.questions, reply.answers, strict=True):
            if question.topic >= pattern.size:
                far = listed.get(pattern.end(question.topic).far, answer.far[:0])
                answer = only(answer, np.isin(answer.far >> tail, far))
            answers.append(answer)
        return codec.pack_reply(pattern, request, replace(reply, answers=answers))
