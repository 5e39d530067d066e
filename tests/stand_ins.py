"""Amplifiers that speak their vendors' protocols on loopback. They follow the vendors' descriptions, and share nothing
with the drivers."""

import contextlib
import itertools
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np


def pattern(first, count, width):
    """Counts that tell their own place: the first two channels give the sample's number. None is 0."""
    numbers = np.arange(first, first + count)[:, None]
    counts = (numbers * 7 + np.arange(width) * 131) % 2001 - 3000
    counts[:, :2] = np.hstack([numbers % 10_000, numbers // 10_000]) + 1
    return counts


def numbers_in(counts):
    return np.round(counts[:, 0] - 1 + 10_000 * (counts[:, 1] - 1)).astype(int)


def listen(port=0):
    server = socket.create_server(("127.0.0.1", port))
    server.settimeout(0.05)
    return server


def exactly(link, count):
    data = b""
    while len(data) < count:
        if not (more := link.recv(count - len(data))):
            raise ConnectionError
        data += more
    return data


class StandIn:
    """It samples all the time. Set `drop` to leave out so many blocks, and `plugged` to break the link."""

    block_s, split = 0.02, True

    def __init__(self, signal=pattern):
        self.signal, self.began, self.drop, self.plugged, self.silent = signal, time.monotonic(), 0, True, False
        self.commands, self.closed = [], False
        self.thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.closed = True
        self.thread.join(5)

    def _run(self):
        while not self.closed:
            with contextlib.suppress(OSError):
                if self.plugged:
                    self.serve()
            time.sleep(0.02)

    def stream(self, link, rate_hz, encode, going=lambda: True):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        rng, size = np.random.default_rng(0), round(self.block_s * rate_hz)
        for first in itertools.count(int((time.monotonic() - self.began) * rate_hz), size):
            time.sleep(max(0, self.began + (first + size) / rate_hz - time.monotonic()))
            if self.closed or not self.plugged or not going():
                return
            if self.drop or self.silent:
                self.drop = max(0, self.drop - 1)
                continue
            data = encode(first, size)
            cut = rng.integers(len(data)) if self.split else 0
            link.sendall(data[:cut])
            time.sleep(0.002 * self.split)
            link.sendall(data[cut:])


def crc8_maxim(data):
    crc = 0
    for byte in data:
        for bit in range(8):
            crc = (crc >> 1) ^ (0x8C * ((crc ^ (byte >> bit)) & 1))
    return crc


class Otb(StandIn):
    def __init__(self, model, signal=pattern, counts=True):
        super().__init__(signal)
        self.model, self.counts, self.server = model, counts, listen()
        self.port = self.server.getsockname()[1]
        if model != "quattrocento":  # the others connect to the computer
            self.server.close()
        self.source = f"otb:{model}@127.0.0.1:{self.port}"

    def __exit__(self, *_):
        super().__exit__()
        self.server.close()

    def serve(self):
        wired = self.model == "quattrocento"
        with self.server.accept()[0] if wired else socket.create_connection(("127.0.0.1", self.port)) as link:
            command = exactly(link, 40 if wired else 1 if "muovi" in self.model else 2)
            self.commands.append(command)
            rate_hz, width, counter, go = self.understand(command)

            def encode(first, size):
                rows = self.signal(first, size, width)
                rows[:, counter] = (65_000 + np.arange(first, first + size)) * self.counts
                return rows.astype("<u2" if wired else ">u2").tobytes()

            try:
                if go:
                    self.stream(link, rate_hz, encode)
            except ConnectionError:
                self.commands.append(link.recv(100))

    def understand(self, command):
        if self.model == "quattrocento":
            width = (120, 216, 312, 408)[command[0] >> 1 & 3]
            go = command[0] & 0x81 == 0x81 and crc8_maxim(command[:39]) == command[39]
            return (512, 2048, 5120, 10240)[command[0] >> 3 & 3], width, width - 8, go
        if "muovi" in self.model:
            return 2000, 70 if "+" in self.model else 38, -1, command == b"\x09"
        (word,) = struct.unpack(">H", command)
        width = (8, 16, 32, 64)[word >> 11 & 3] + (8 if "+" in self.model else 4)
        return (500, 1000, 2000, 4000)[word >> 13 & 3], width, -1, word & 0x87B1 == 1


class Trigno(StandIn):
    """`sensors` are their slots. Those in `away` send zeros. A count of the signal is a µV."""

    block_s = 0.0135

    def __init__(self, sensors=(1, 2, 3), base=1, answers=None):
        super().__init__()
        self.sensors, self.away, self.streaming = sensors, (), False
        self.answers = {
            "BACKWARDS COMPATIBILITY?": "YES",
            "UPSAMPLING?": "UPSAMPLING ON",
            "MAX SAMPLES EMG?": "26",
            "FRAME INTERVAL?": "0.0135",
            "ENDIANNESS?": "LITTLE",
            "ENDIAN LITTLE": "OK",
        } | (answers or {})
        for n in range(1, 17):
            self.answers[f"SENSOR {n} PAIRED?"] = "YES" if n in sensors else "NO"
        for n in sensors:
            self.answers |= {f"SENSOR {n} EMGCHANNELCOUNT?": "1", f"SENSOR {n} STARTINDEX?": str(n - 1 + base)}
        while True:
            self.server = listen()
            with contextlib.suppress(OSError, OverflowError):
                self.data = listen(self.server.getsockname()[1] + 3)
                break
            self.server.close()
        self.source = f"trigno:127.0.0.1:{self.server.getsockname()[1]}"

    def __exit__(self, *_):
        super().__exit__()
        self.server.close()
        self.data.close()

    def serve(self):
        with self.server.accept()[0] as link, link.makefile("rb") as lines:
            link.sendall(b"Delsys Trigno System Digital Protocol Version 3.6.0\r\n\r\n")
            waiting = []
            for line in lines:
                if line.strip():
                    waiting.append(line.strip().decode())
                    continue
                while waiting:
                    self.commands.append(command := waiting.pop(0))
                    reply = self.obey(command).encode() + b"\r\n\r\n"
                    link.sendall(reply[:3])
                    link.sendall(reply[3:])
        self.streaming = False

    def obey(self, command):
        if command == "START" and not self.streaming:
            self.streaming = True
            threading.Thread(target=self.send, daemon=True).start()
            return "OK"
        if command in ("STOP", "QUIT"):
            self.streaming = False
            return "OK" if command == "STOP" else "BYE"
        return self.answers.get(command, "CANNOT COMPLETE" if command == "START" else "INVALID COMMAND")

    def send(self):
        def encode(first, size):
            volts = np.zeros((size, 16))
            volts[:, [n - 1 for n in self.sensors]] = 1e-6 * self.signal(first, size, len(self.sensors))
            volts[:, [n - 1 for n in self.away]] = 0
            return volts.astype(">f4" if self.answers["ENDIANNESS?"] == "BIG" else "<f4").tobytes()

        old, upsampled = self.answers["BACKWARDS COMPATIBILITY?"] == "YES", self.answers["UPSAMPLING?"].endswith("ON")
        with contextlib.suppress(OSError), self.data.accept()[0] as link:
            self.stream(link, (26 if not old else 27 if upsampled else 15) / 0.0135, encode, lambda: self.streaming)


def ni_card(volts=(0.0, 3.2e-4), bits=16):
    """NI's gRPC device server, with a card named Dev1. Set `error` to fail the next read with that code."""
    import grpc
    import session_pb2
    from nidaqmx._stubs import nidaqmx_pb2 as pb
    from nidaqmx._stubs import nidaqmx_pb2_grpc

    def fail(context, code, text):
        context.set_trailing_metadata([("ni-error", str(code))])
        context.abort(grpc.StatusCode.UNKNOWN, text)

    class Card(nidaqmx_pb2_grpc.NiDAQmxServicer):
        began, plugged, silent, error, tasks = time.monotonic(), True, False, 0, 0

        def __enter__(self):
            self.server = grpc.server(ThreadPoolExecutor(2))
            nidaqmx_pb2_grpc.add_NiDAQmxServicer_to_server(self, self.server)
            self.address = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"
            self.source = f"ni:Dev1/ai0:2@{self.address}"
            self.server.start()
            return self

        def __exit__(self, *_):
            self.server.stop(0).wait()

        def sampled(self):
            return int((time.monotonic() - self.began) * self.rate_hz)

        def CreateTask(self, request, context):
            self.tasks += 1
            return pb.CreateTaskResponse(task=session_pb2.Session(name="task"), new_session_initialized=True)

        def CreateAIVoltageChan(self, request, context):
            card, _, span = request.physical_channel.partition("/ai")
            if card != "Dev1" or not self.plugged:
                fail(context, -200220, "Device identifier is invalid.\nDevice Specified: " + card)
            self.names = [f"Dev1/ai{k}" for k in range(int(span.split(":")[0]), int(span.split(":")[-1]) + 1)]
            return pb.CreateAIVoltageChanResponse()

        def CfgSampClkTiming(self, request, context):
            if request.rate > 250_000:
                fail(context, -200077, "Requested value is not a supported value.\n\nMaximum Value: 250.0e3")
            self.rate_hz = 1e6 / round(1e6 / request.rate)
            return pb.CfgSampClkTimingResponse()

        def StartTask(self, request, context):
            self.position = self.sampled()
            return pb.StartTaskResponse()

        def ClearTask(self, request, context):
            self.tasks -= 1
            return pb.ClearTaskResponse()

        def GetTaskAttributeString(self, request, context):
            value = ", ".join(self.names) if request.attribute_raw == 0x1273 else "task"
            return pb.GetTaskAttributeStringResponse(value=value)

        def GetTimingAttributeDouble(self, request, context):
            return pb.GetTimingAttributeDoubleResponse(value={0x1344: self.rate_hz}[request.attribute_raw])

        def GetChanAttributeInt32(self, request, context):
            return pb.GetChanAttributeInt32Response(value_raw={0x187F: 10100}[request.attribute_raw])

        def GetChanAttributeDoubleArray(self, request, context):
            return pb.GetChanAttributeDoubleArrayResponse(value={0x1930: volts}[request.attribute_raw])

        def GetChanAttributeUInt32(self, request, context):
            return pb.GetChanAttributeUInt32Response(value={0x22DA: bits}[request.attribute_raw])

        def GetReadAttributeUInt32(self, request, context):
            waiting = 0 if self.silent else self.sampled() - self.position
            value = {0x217B: len(self.names), 0x1223: waiting}[request.attribute_raw]
            return pb.GetReadAttributeUInt32Response(value=value)

        def read(self, request, context):
            code, self.error = self.error if self.plugged else -88709, 0
            if code:
                fail(context, code, "The read failed.")
            count, first = request.num_samps_per_chan, self.position
            self.position += count
            return {"read_array": pattern(first, count, len(self.names)).T.ravel(), "samps_per_chan_read": count}

        def ReadBinaryI16(self, request, context):
            return pb.ReadBinaryI16Response(**self.read(request, context))

        def ReadBinaryI32(self, request, context):
            return pb.ReadBinaryI32Response(**self.read(request, context))

    return Card()
