// Submits lines in bulk to an Alea gateway or replica, or follows its log. Needs Node 20.
//
//   export ALEA_URL=http://127.0.0.1:7399 ALEA_TOKEN=$(cat demo/http.token)
//   node alea.mjs submit < orders.txt
//   node alea.mjs follow position.txt

import { randomUUID } from "node:crypto";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

// Even as lines of one character, this much fits in a batch, with one read more.
const BATCH_BYTES = 320 << 10;
const NEWLINE = Buffer.from("\n");
const server = process.env.ALEA_URL ?? "http://127.0.0.1:7399";
const authorization = `Bearer ${process.env.ALEA_TOKEN?.trim()}`;

/**
 * Exits if the server refuses for good, and throws if it may yet agree.
 * @param {string} path
 * @param {Record<string, string>} headers
 * @param {Buffer<ArrayBuffer>} [body]
 */
async function ask(path, headers, body) {
  const request = { method: body ? "POST" : "GET", headers: { ...headers, authorization }, body };
  const response = await fetch(new URL(path, server), request);
  if (response.ok) return response;
  const problem = `${response.status} ${(await response.text()).trim()}`;
  if ([408, 429, 503].includes(response.status)) throw new Error(problem);
  console.error(problem);
  process.exit(1);
}

/** @param {unknown} cause */
async function pause(cause) {
  console.error(`trying again: ${cause}`);
  await sleep(1000);
}

/**
 * Orders the lines at consecutive positions. The key makes repeating safe.
 * @param {Buffer<ArrayBuffer>} lines
 */
async function submit(lines) {
  const headers = { "content-type": "text/plain", "idempotency-key": randomUUID() };
  for (;;) {
    try {
      return process.stdout.write(await (await ask("/v1/batch", headers, lines)).text());
    } catch (cause) {
      await pause(cause);
    }
  }
}

/** Cuts standard input into batches, at the ends of lines. */
async function* batches() {
  let data = Buffer.alloc(0);
  for await (const more of process.stdin) {
    data = Buffer.concat([data, more]);
    if (data.length < BATCH_BYTES) continue;
    const end = data.lastIndexOf(NEWLINE) + 1;
    yield data.subarray(0, end);
    data = data.subarray(end);
  }
  yield data;
}

/**
 * Yields the transactions from `position` to `end`, as they come.
 * @param {number} position
 * @param {number} end
 */
async function* follow(position, end) {
  while (position < end) {
    try {
      const path = `/v1/log?follow=true&from=${position}&limit=${end - position}`;
      const stream = await ask(path, { accept: "application/octet-stream" });
      let data = Buffer.alloc(0);
      for await (const more of stream.body ?? []) {
        data = Buffer.concat([data, more]);
        const transactions = [];
        let at = 0;
        while (at + 4 <= data.length) {
          const stop = at + 4 + data.readUInt32LE(at);
          if (stop > data.length) break;
          transactions.push(data.subarray(at + 4, stop));
          at = stop;
        }
        data = data.subarray(at);
        position += transactions.length;
        yield transactions;
      }
    } catch (cause) {
      await pause(cause);
    }
  }
}

const [command, ...rest] = process.argv.slice(2);
if (command === "submit") {
  // Each connection has one batch under way, so only one keeps the input's order.
  const input = batches();
  const work = async () => {
    for await (const lines of input) {
      if (lines.some((byte) => byte !== 10 && byte !== 13)) await submit(lines);
    }
  };
  await Promise.all(Array.from({ length: Number(rest[0]) || 1 }, work));
} else if (command === "follow" && rest[0]) {
  // The position is saved after printing, so a crash may repeat lines but loses none.
  const [state, end] = [rest[0], Number(rest[1] ?? Number.MAX_SAFE_INTEGER)];
  let position = existsSync(state) ? Number(readFileSync(state, "utf8")) : 0;
  for await (const transactions of follow(position, end)) {
    const text = Buffer.concat(transactions.flatMap((transaction) => [transaction, NEWLINE]));
    if (await new Promise((done) => process.stdout.write(text, done))) process.exit(1);
    position += transactions.length;
    writeFileSync(`${state}.new`, `${position}\n`);
    renameSync(`${state}.new`, state);
  }
} else {
  console.error("usage: node alea.mjs submit [CONNECTIONS] | follow STATE-FILE [END]");
  process.exit(2);
}
