/** How the MC146818 writes a date into its registers. Dates are whole seconds since 1970, in UTC. */

import { fromBcd, toBcd } from "./bcd.ts";
import { CMOS_CENTURY } from "./layout.ts";

const TIME = { second: 0, minute: 2, hour: 4, weekday: 6, day: 7, month: 8, year: 9 };
const ALARM = { second: 1, minute: 3, hour: 5 };
const ALARM_ANY = 0xc0;
const PM = 0x80;
const SECONDS_PER_HOUR = 3600;
const SECONDS_PER_DAY = 86_400;

export interface DateFormat {
  readonly binary: boolean;
  readonly hours24: boolean;
}

export function isDateRegister(index: number): boolean {
  return index === CMOS_CENTURY || Object.values(TIME).includes(index);
}

function encode(value: number, format: DateFormat): number {
  return format.binary ? value : toBcd(value);
}

function decode(byte: number, format: DateFormat): number {
  return format.binary ? byte : fromBcd(byte);
}

function encodeHour(hour: number, format: DateFormat): number {
  if (format.hours24) return encode(hour, format);
  return encode(hour % 12 || 12, format) | (hour >= 12 ? PM : 0);
}

function decodeHour(byte: number, format: DateFormat): number {
  if (format.hours24) return decode(byte, format);
  return decode(byte & ~PM, format) % 12 + (byte & PM ? 12 : 0);
}

export function storeDate(cmos: Uint8Array, seconds: number, format: DateFormat): void {
  const date = new Date(seconds * 1000);
  cmos[TIME.second] = encode(date.getUTCSeconds(), format);
  cmos[TIME.minute] = encode(date.getUTCMinutes(), format);
  cmos[TIME.hour] = encodeHour(date.getUTCHours(), format);
  cmos[TIME.weekday] = date.getUTCDay() + 1;
  cmos[TIME.day] = encode(date.getUTCDate(), format);
  cmos[TIME.month] = encode(date.getUTCMonth() + 1, format);
  cmos[TIME.year] = encode(date.getUTCFullYear() % 100, format);
  cmos[CMOS_CENTURY] = encode(Math.floor(date.getUTCFullYear() / 100), format);
}

export function loadDate(cmos: Uint8Array, format: DateFormat): number {
  const field = (index: number): number => decode(cmos[index], format);
  return Date.UTC(
    field(CMOS_CENTURY) * 100 + field(TIME.year),
    field(TIME.month) - 1,
    field(TIME.day),
    decodeHour(cmos[TIME.hour], format),
    field(TIME.minute),
    field(TIME.second),
  ) / 1000;
}

/** The first second later than `after` at which the alarm matches, or Infinity. */
export function nextAlarm(cmos: Uint8Array, after: number, format: DateFormat): number {
  const matches = (index: number, byte: number): boolean =>
    cmos[index] >= ALARM_ANY || cmos[index] === byte;
  const canMatch = (index: number): boolean =>
    matches(index, encode(decode(cmos[index], format) % 60, format));
  if (!canMatch(ALARM.second) || !canMatch(ALARM.minute)) return Infinity;
  for (let time = after + 1; time <= after + SECONDS_PER_DAY;) {
    const ofDay = (time % SECONDS_PER_DAY + SECONDS_PER_DAY) % SECONDS_PER_DAY;
    if (!matches(ALARM.hour, encodeHour(Math.floor(ofDay / SECONDS_PER_HOUR), format))) {
      time += SECONDS_PER_HOUR - ofDay % SECONDS_PER_HOUR;
    } else if (!matches(ALARM.minute, encode(Math.floor(ofDay / 60) % 60, format))) {
      time += 60 - ofDay % 60;
    } else if (!matches(ALARM.second, encode(ofDay % 60, format))) time++;
    else return time;
  }
  return Infinity;
}
