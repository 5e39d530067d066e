// A two-channel EMG logger for a 16 MHz ATmega328P board (Uno, Nano). It speaks the `logger`
// protocol of docs/devices.md. The board's 10-bit readings are sent as the top bits of 12.
// Read that page on patient isolation before you connect anyone.

const uint8_t SAMPLES = 32;

volatile uint8_t payloads[2][3 * SAMPLES];
volatile uint32_t taken = 0;  // samples since the start; the frame's counter comes from it
uint32_t sentUpTo = 0;
uint32_t crc;

ISR(TIMER1_COMPA_vect) {
  uint16_t a = analogRead(A0) << 2;
  uint16_t b = analogRead(A1) << 2;
  volatile uint8_t *out = payloads[(taken / SAMPLES) & 1] + 3 * (taken % SAMPLES);
  out[0] = a;
  out[1] = (a >> 8) | (b << 4);
  out[2] = b >> 4;
  taken++;
}

void send(uint8_t value) {
  Serial.write(value);
  crc ^= value;
  for (uint8_t bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320UL : 0);
}

void sendLong(uint32_t value) {
  for (uint8_t shift = 0; shift < 32; shift += 8) send(value >> shift);
}

void setup() {
  Serial.begin(115200);
  ADCSRA = (ADCSRA & ~7) | 5;  // a 500 kHz converter clock: 26 µs a reading
  TCCR1A = 0;
  TCCR1B = _BV(WGM12) | _BV(CS10);
  OCR1A = F_CPU / 3200 - 1;
  TIMSK1 = _BV(OCIE1A);
}

void loop() {
  uint8_t payload[3 * SAMPLES];
  noInterrupts();
  uint32_t complete = taken - taken % SAMPLES;
  interrupts();
  if (complete == sentUpTo) return;
  // If the line fell behind, frames are skipped, and the counter shows it.
  uint32_t first = complete - SAMPLES;
  sentUpTo = complete;
  for (uint8_t k = 0; k < sizeof payload; k++) payload[k] = payloads[(first / SAMPLES) & 1][k];

  crc = 0xFFFFFFFFUL;
  send(0xA5);
  send(0x5A);
  send(0x01);
  sendLong(first);
  for (uint8_t k = 0; k < sizeof payload; k++) send(payload[k]);
  sendLong(~crc);
}
