"""The benchmarks behind docs/benchmarks.md. Run them with scripts/benchmark."""
