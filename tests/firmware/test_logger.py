"""The logger's sketch, compiled and run on a simulated board, into the real driver."""

import subprocess
from pathlib import Path

import numpy as np

from myostream import open_capture
from myostream.drivers.serial.logger import FRAME_BYTES, RATE_HZ, SAMPLES
from support import ROOT, Running, need, stored_counts

BOARD = Path("/usr/share/arduino/hardware/arduino/avr")
SECONDS = 3


def build(*words, folder):
    result = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def compile_sketch(folder):
    flags = ["-mmcu=atmega328p", "-DF_CPU=16000000UL", "-DDECIMAL_DIG=17", "-Os", "-ffunction-sections"]
    flags += ["-Wl,--gc-sections", f"-I{BOARD}/cores/arduino", f"-I{BOARD}/variants/standard"]
    core = BOARD / "cores/arduino"
    build(need("avr-gcc"), *flags, "-c", core / "wiring.c", core / "wiring_analog.c", core / "hooks.c", folder=folder)
    sketch = ["-include", "Arduino.h", "-x", "c++", ROOT / "firmware/logger/logger.ino", "-x", "none"]
    sources = [core / f"{name}.cpp" for name in ("main", "HardwareSerial", "HardwareSerial0", "Print", "abi")]
    build("avr-g++", *flags, "-std=gnu++11", *sketch, *sources, *folder.glob("*.o"), "-o", "logger.elf", folder=folder)


def test_every_reading_of_the_board_reaches_the_capture(line, tmp_path):
    need("simavr")
    compile_sketch(tmp_path)
    build(need("cc"), "-O2", Path(__file__).with_name("board.c"), "-lsimavr", "-o", "board", folder=tmp_path)
    sent = subprocess.run([tmp_path / "board", tmp_path / "logger.elf", str(SECONDS)], capture_output=True, check=True)
    samples = len(sent.stdout) // FRAME_BYTES * SAMPLES
    assert SECONDS * RATE_HZ - 3 * SAMPLES <= samples <= SECONDS * RATE_HZ  # its clock is right, and the line keeps up
    with Running(f"serial:{line.path}", tmp_path / "out", "--duration", samples / RATE_HZ) as daemon:
        daemon.reach()
        line.write(sent.stdout)
        assert daemon.process.wait(120) == 0
    readings = np.arange(samples)
    expected = 4 * (np.column_stack([readings, 1023 - 3 * readings]) % 1024)
    np.testing.assert_array_equal(stored_counts(tmp_path / "out", 2), expected)
    assert not open_capture(tmp_path / "out").gaps()
