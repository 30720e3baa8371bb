// Submits lines in bulk to an Alea gateway or replica, or follows its log. Needs Node 20.
//
//   export ALEA_URL=http://127.0.0.1:7399 ALEA_TOKEN=$(cat demo/http.token)
//   node alea.mjs submit < orders.txt
//   node alea.mjs follow position.txt

import { randomUUID } from "node:crypto";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

// Even as lines of one character, this much fits in a batch.
const BATCH_BYTES = 384 << 10;
// The server refuses a longer body, so the end of a longer line is not worth waiting for.
const BODY_BYTES = 1 << 20;
// How long a line waits for others to share its batch.
const LINGER_MS = 10;
// A key is remembered for 10 minutes. A repeat must begin, and end, within those.
const REPEAT_MS = 8 * 60_000;
// A proxy gives 502 and 504 while the server is away.
const TEMPORARY = [408, 429, 502, 503, 504];
const NEWLINE = 10;
const server = process.env.ALEA_URL ?? "http://127.0.0.1:7399";
const authorization = `Bearer ${process.env.ALEA_TOKEN?.trim()}`;

/**
 * @param {string} problem
 * @returns {never}
 */
function fail(problem) {
  console.error(problem);
  process.exit(1);
}

/**
 * Exits if the server refuses for good, and throws if it may yet agree.
 * @param {string} path
 * @param {Record<string, string>} headers
 * @param {Buffer<ArrayBuffer>} [body]
 */
async function ask(path, headers, body) {
  const response = await fetch(new URL(path, server), {
    method: body ? "POST" : "GET",
    headers: { ...headers, authorization },
    body,
    signal: body && AbortSignal.timeout(60_000),
  });
  if (response.ok) return response;
  const problem = `${response.status} ${(await response.text()).trim()}`;
  if (TEMPORARY.includes(response.status)) throw new Error(problem);
  fail(problem);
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
  const deadline = Date.now() + REPEAT_MS;
  while (Date.now() < deadline) {
    try {
      return process.stdout.write(await (await ask("/v1/batch", headers, lines)).text());
    } catch (cause) {
      await pause(cause);
    }
  }
  fail("gave up on a batch that may be ordered; check the log before resending");
}

/** Cuts standard input into batches at the ends of lines, each as soon as no more input is ready. */
async function* batches() {
  const input = process.stdin[Symbol.asyncIterator]();
  let [data, next, isEnded] = [Buffer.alloc(0), input.next(), false];
  const batchEnd = () => {
    if (isEnded && data.length <= BATCH_BYTES) return data.length;
    const end = data.lastIndexOf(NEWLINE, BATCH_BYTES) + 1 || data.indexOf(NEWLINE) + 1;
    return end || (isEnded || data.length > BODY_BYTES ? data.length : 0);
  };
  while (!isEnded || data.length > 0) {
    /** @type {Promise<undefined> | undefined} */
    let linger;
    while (!isEnded && (data.length < BATCH_BYTES || !batchEnd())) {
      if (batchEnd()) linger ??= sleep(LINGER_MS, undefined);
      const more = await (linger ? Promise.race([next, linger]) : next);
      if (!more) break;
      if (more.done) isEnded = true;
      else [data, next] = [Buffer.concat([data, more.value]), input.next()];
    }
    const batch = data.subarray(0, batchEnd());
    data = data.subarray(batch.length);
    yield batch;
  }
}

/**
 * Yields the lines from `position`, or else the oldest, to `end`, and the position after.
 * @param {number | undefined} position
 * @param {number} end
 */
async function* follow(position, end) {
  while (position === undefined || position < end) {
    try {
      const path = `/v1/log?follow=true&from=${position ?? "oldest"}`;
      const stream = await ask(path, { accept: "application/x-lines" });
      position = Number(stream.headers.get("alea-position"));
      let data = Buffer.alloc(0);
      yield { lines: data, position };
      if (position >= end) return stream.body?.cancel();
      for await (const more of stream.body ?? []) {
        data = Buffer.concat([data, more]);
        let whole = 0;
        for (let at; position < end && (at = data.indexOf(NEWLINE, whole)) >= 0; position++) {
          whole = at + 1;
        }
        yield { lines: data.subarray(0, whole), position };
        if (position >= end) return;
        data = data.subarray(whole);
      }
      await pause("the stream was cut");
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
  const start = existsSync(state) ? readFileSync(state, "utf8").trim() : "";
  if (!/^\d*$/.test(start)) fail(`${state} holds no position`);
  for await (const { lines, position } of follow(start ? Number(start) : undefined, end)) {
    if (await new Promise((done) => process.stdout.write(lines, done))) process.exit(1);
    writeFileSync(`${state}.new`, `${position}\n`);
    renameSync(`${state}.new`, state);
  }
} else {
  console.error("usage: node alea.mjs submit [CONNECTIONS] | follow STATE-FILE [END]");
  process.exit(2);
}
