"""A laboratory's own amplifier as a source: python own_device.py run udp:9000 --out trial

This one sends UDP packets to this computer: a 16-bit packet number, then 50 samples of two channels at 2 kHz.
"""

import socket

import numpy as np

from myostream.sources import Break, Channel, Device, SourceInfo, main, register


class UdpAmplifier(Device):
    def connect(self) -> None:
        channels = tuple(Channel(name, gain=2000, calibrated=True) for name in ("biceps 1", "biceps 2"))
        self.info, self.next_number = SourceInfo(self.name, 2000, channels), None
        self.link = socket.socket(type=socket.SOCK_DGRAM)
        self.link.bind(("127.0.0.1", int(self.address)))
        self.link.settimeout(0.05)

    def read(self) -> list:
        try:
            packet = np.frombuffer(self.link.recv(2048), "<i2").astype(np.int32)
        except TimeoutError:
            return []
        skipped = 0 if self.next_number is None else int(packet[0] - self.next_number) % 65536
        self.next_number = packet[0] + 1
        return [Break("packets were lost", 50 * skipped), packet[1:].reshape(-1, 2)]

    def close(self) -> None:
        self.link.close()


if __name__ == "__main__":
    register("udp", UdpAmplifier)
    raise SystemExit(main())
