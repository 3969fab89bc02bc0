/**
 * BLAKE2b, as in Saarinen and Aumasson, "The BLAKE2 Cryptographic Hash and Message Authentication
 * Code". Web Crypto lacks it, and Node's has no salt and no choice of length.
 */

const BLOCK_BYTES = 128;
const ROUNDS = 12;
const INITIAL = [
  0x6a09e667f3bcc908n,
  0xbb67ae8584caa73bn,
  0x3c6ef372fe94f82bn,
  0xa54ff53a5f1d36f1n,
  0x510e527fade682d1n,
  0x9b05688c2b3e6c1fn,
  0x1f83d9abfb41bd6bn,
  0x5be0cd19137e2179n,
];

// The order in which each round takes a block's sixteen words, a hexadecimal digit for each.
const ORDERS = [
  "0123456789abcdef",
  "ea489fd61c02b753",
  "b8c052fdae367194",
  "7931dcbe265a40f8",
  "905724afe1bc683d",
  "2c6a0b834d75fe19",
  "c51fed4a0763928b",
  "db7ec13950f4862a",
  "6fe9b308c2d714a5",
  "a2847615fb9e3cd0",
];

// The four columns and then the four diagonals of the working state, which is a 4 by 4 grid.
const QUARTETS: [number, number, number, number][] = [
  [0, 4, 8, 12],
  [1, 5, 9, 13],
  [2, 6, 10, 14],
  [3, 7, 11, 15],
  [0, 5, 10, 15],
  [1, 6, 11, 12],
  [2, 7, 8, 13],
  [3, 4, 9, 14],
];

/** The digest of 8 bytes, under a salt of 16. */
export function blake2b8(message: Uint8Array, salt: Uint8Array): Uint8Array {
  // The digest's length, no key, and a tree of one node; then the salt.
  const parameters = new Uint8Array(64);
  parameters.set([8, 0, 1, 1]);
  parameters.set(salt, 32);
  let state = INITIAL.map((word, index) => word ^ wordOf(parameters, index));
  for (let start = 0; start === 0 || start < message.length; start += BLOCK_BYTES) {
    const end = Math.min(start + BLOCK_BYTES, message.length);
    const block = new Uint8Array(BLOCK_BYTES);
    block.set(message.subarray(start, end));
    state = compress(state, block, end, end === message.length);
  }
  const digest = new DataView(new ArrayBuffer(8));
  digest.setBigUint64(0, state[0] as bigint, true);
  return new Uint8Array(digest.buffer);
}

function compress(state: bigint[], block: Uint8Array, bytes: number, isLast: boolean): bigint[] {
  // Whatever is stored in this array is cut to 64 bits.
  const work = BigUint64Array.from([...state, ...INITIAL]);
  const at = (index: number) => work[index] as bigint;
  const mix = (sum: number, term: number, word: bigint, rotated: number, bits: bigint) => {
    work[sum] = at(sum) + at(term) + word;
    const mixed = at(rotated) ^ at(sum);
    work[rotated] = (mixed >> bits) | (mixed << (64n - bits));
  };

  work[12] = at(12) ^ BigInt(bytes);
  if (isLast) work[14] = ~at(14);
  for (let round = 0; round < ROUNDS; round++) {
    const order = ORDERS[round % ORDERS.length] as string;
    const word = (place: number) => wordOf(block, parseInt(order.charAt(place), 16));
    for (const [index, [a, b, c, d]] of QUARTETS.entries()) {
      mix(a, b, word(2 * index), d, 32n);
      mix(c, d, 0n, b, 24n);
      mix(a, b, word(2 * index + 1), d, 16n);
      mix(c, d, 0n, b, 63n);
    }
  }
  return state.map((word, index) => word ^ at(index) ^ at(index + 8));
}

function wordOf(bytes: Uint8Array, index: number): bigint {
  return new DataView(bytes.buffer).getBigUint64(8 * index, true);
}
