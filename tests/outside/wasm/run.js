// Run with the folder of the generated bindings as its argument.
const assert = require("node:assert");
const wasm = require(`${process.argv[2]}/outside.js`);

wasm.check();
assert.deepEqual([wasm.call(), wasm.call()], [1, 1]);
setTimeout(() => assert.equal(wasm.call(), 2), 1100);
