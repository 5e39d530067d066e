// Runs a sketch on simavr's ATmega328P for some seconds, and writes what it sends to standard output.
// Each reading of A0 is one step higher than the last, and each of A1 three steps lower, so a lost one shows.
//
//     board SKETCH.elf SECONDS

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { CLOCK_HZ = 16000000, SUPPLY_MV = 5000, STEPS = 1024 };

static avr_t *board;
static FILE *line;
static unsigned readings[2];

static void sent(avr_irq_t *irq, uint32_t byte, void *unused) { fputc(byte, line); }

static void converting(avr_irq_t *irq, uint32_t value, void *unused) {
  avr_adc_mux_t mux;
  memset(&mux, 0, sizeof mux);
  memcpy(&mux, &value, sizeof value);
  unsigned pin = mux.src & 1, count = readings[pin]++;
  unsigned step = (pin ? STEPS - 1 - 3 * count : count) % STEPS;
  // simavr takes the supply for step 1023, and rounds down.
  unsigned millivolts = (step * SUPPLY_MV + STEPS - 2) / (STEPS - 1);
  avr_raise_irq(avr_io_getirq(board, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + pin), millivolts);
}

int main(int count, char **words) {
  line = fdopen(dup(STDOUT_FILENO), "wb");
  dup2(STDERR_FILENO, STDOUT_FILENO);  // simavr prints its own news there
  elf_firmware_t sketch = {0};
  if (count != 3 || elf_read_firmware(words[1], &sketch)) return 2;
  board = avr_make_mcu_by_name("atmega328p");
  avr_init(board);
  avr_load_firmware(board, &sketch);
  board->frequency = CLOCK_HZ;
  board->vcc = board->avcc = board->aref = SUPPLY_MV;
  uint32_t no_flags = 0;  // neither echo the line, nor sleep while the sketch polls it
  avr_ioctl(board, AVR_IOCTL_UART_SET_FLAGS('0'), &no_flags);
  avr_irq_register_notify(avr_io_getirq(board, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), sent, NULL);
  avr_irq_register_notify(avr_io_getirq(board, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), converting, NULL);
  while (board->cycle < atof(words[2]) * CLOCK_HZ) {
    int state = avr_run(board);
    if (state == cpu_Done || state == cpu_Crashed) return 1;
  }
  return fclose(line) != 0;
}
