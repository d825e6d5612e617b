// Reads what packing.py wrote.

const ARRAY_TYPES = {
  uint8: Uint8Array,
  int16: Int16Array,
  int32: Int32Array,
  float16: Uint16Array,
  float32: Float32Array,
  float64: Float64Array,
};

async function inflated(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function interleaved(planes, width) {
  const bytes = new Uint8Array(planes.length);
  const count = planes.length / width;
  for (let plane = 0; plane < width; plane++) {
    for (let i = 0; i < count; i++) bytes[i * width + plane] = planes[plane * count + i];
  }
  return bytes;
}

// Float16Array is too new to count on.
function fromHalves(halves) {
  const table = Float32Array.from({ length: 1 << 16 }, (_, bits) => {
    const [exponent, fraction] = [(bits >> 10) & 31, (bits & 1023) / 1024];
    const size = exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
    return exponent === 31 ? NaN : bits >> 15 ? -size : size;
  });
  const values = new Float32Array(halves.length);
  for (let i = 0; i < values.length; i++) values[i] = table[halves[i]];
  return values;
}

async function unpackedArray({ packed, bytes, stepBias }) {
  const Type = ARRAY_TYPES[packed];
  const values = new Type(interleaved(await inflated(bytes), Type.BYTES_PER_ELEMENT).buffer);
  if (stepBias) {
    for (let i = 0; i < values.length; i++) values[i] += (i ? values[i - 1] : 0) - stepBias;
  }
  return packed === "float16" ? fromHalves(values) : values;
}

async function unpacked(node) {
  if (node?.constructor !== Object) return node;
  if (node.packed) return unpackedArray(node);
  const entries = Object.entries(node).map(async ([key, value]) => [key, await unpacked(value)]);
  return Object.fromEntries(await Promise.all(entries));
}
