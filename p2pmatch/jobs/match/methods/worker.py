"""A peer's half of a `match` without proof: it propagates, then answers for the shortlist."""

from dataclasses import replace

import numpy as np

from p2pmatch.jobs.core.group import GroupWorker
from p2pmatch.jobs.core.worker import computes
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.methods.messages import AMONG, only
from p2pmatch.jobs.match.methods.runner import PropagationRunner
from p2pmatch.jobs.match.worker import MatchWorker


class PropagationWorker(GroupWorker, MatchWorker):
    member_class = PropagationRunner

    @computes(AMONG)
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
