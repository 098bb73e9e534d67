// The time to load a package into an empty process, with the SDK that it needs: `import.cjs <package>`.
const began = performance.now();
const loaded = require(process.argv[2]);
const imported = performance.now();
new (loaded.SketchMetricReader ?? loaded.OTLPMetricExporter)();
console.log(JSON.stringify({ millis: imported - began, withSetUp: performance.now() - began }));
