//! Tests, demo and benchmarks that put real packets through a real kernel.
