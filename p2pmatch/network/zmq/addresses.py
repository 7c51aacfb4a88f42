"""HOST:PORT as people write it, and as sockets need it."""

import re
from ipaddress import ip_address
from typing import NamedTuple

from p2pmatch.errors import InputError
from p2pmatch.network.zmq.resolver import look_up

_FORM = re.compile(r"(?:tcp://)?(?:\[([\w:.%-]{2,64})\]|([\w.-]{1,253}|\*)):([0-9]{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str = "--join", *, any_port: bool = False) -> "Address":
        found = _FORM.fullmatch(text.strip())
        if not found or not (0 if any_port else 1) <= int(found[3]) < 65536:
            forms = "such as 10.0.0.5:7000, north.local:7000 or [::1]:7000"
            raise InputError(f"{flag} needs HOST:PORT, {forms}; got {text!r}")
        return cls("0.0.0.0" if found[2] == "*" else found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_numeric(self) -> bool:
        try:
            ip_address(self.host)
        except ValueError:
            return False
        return True

    @property
    def is_loopback(self) -> bool:
        return self.is_numeric and ip_address(self.host).is_loopback

    @property
    def is_wildcard(self) -> bool:
        return self.is_numeric and ip_address(self.host).is_unspecified

    @property
    def from_here(self) -> "Address":
        """Where this device reaches what listens on this address."""
        loopback = "::1" if ":" in self.host else "127.0.0.1"
        return self._replace(host=loopback) if self.is_wildcard else self

    async def resolve(self) -> list["Address"]:
        """Its numeric forms. libzmq would try only one, and stall every link while it looked."""
        if self.is_numeric:
            return [self]
        return [self._replace(host=host) for host in await look_up(self.host)]
