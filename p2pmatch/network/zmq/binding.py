"""Where a peer listens, and the address that it gives to others."""

from collections.abc import Sequence

from p2pmatch.errors import InputError
from p2pmatch.network.zmq.addresses import Address, own_host
from p2pmatch.network.zmq.transport import ZmqTransport


class Binding:
    def __init__(
        self, listen: str, advertise: str | None, seeds: Sequence[Address], *, may_expose: bool
    ) -> None:
        self.listen = Address.parse(listen, "--listen", any_port=True)
        self._advertise = None if advertise is None else Address.parse(advertise, "--advertise")
        self._seeds, self._may_expose = seeds, may_expose
        if self.listen.is_numeric:
            self._check_exposure([self.listen])
        if self._advertise and self._advertise.is_wildcard:
            raise InputError(f"--advertise needs an address that others can dial, not {advertise}")

    @property
    def must_guess_host(self) -> bool:
        return self.listen.is_wildcard and not self._advertise

    async def advertised(self) -> Address:
        """Its port is 0 if the system is to pick one."""
        if self.must_guess_host:
            host = await own_host(self._seeds, ipv6=":" in self.listen.host)
            return self.listen._replace(host=host)
        return self._advertise or self.listen

    async def open(self, transport: ZmqTransport) -> str:
        """Listen, and return the address to advertise."""
        places, address = await self.listen.resolve(), await self.advertised()
        self._check_exposure(places)
        port = transport.listen(places)
        return str(address._replace(port=address.port or port))

    def _check_exposure(self, places: Sequence[Address]) -> None:
        if not self._may_expose and not all(place.is_loopback for place in places):
            raise InputError(
                f"listening on {self.listen} without a key would let anyone there read the data; "
                "give --key FILE (see `p2pmatch keygen`), or --insecure"
            )
