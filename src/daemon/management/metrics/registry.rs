//! Collects samples, and writes them in Prometheus's text format.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use serde::Serialize;

use crate::sorted::SortedMap;
use crate::state::fields_of;

type Pairs = Vec<(&'static str, String)>;

#[derive(Clone, Default)]
pub struct Labels(Pairs);

impl Labels {
    pub const NONE: Self = Self(Vec::new());

    pub fn with(&self, name: &'static str, value: impl ToString) -> Self {
        let mut pairs = self.0.clone();
        pairs.push((name, value.to_string()));
        Self(pairs)
    }
}

pub struct Registry(prometheus_client::registry::Registry);

impl Registry {
    pub fn new() -> Self {
        Self(prometheus_client::registry::Registry::with_prefix("mcastd"))
    }

    pub fn gauge(&mut self, name: &str, help: &str) -> Gauges {
        Gauges(self.register(name, help, MetricType::Gauge))
    }

    pub fn counter(&mut self, name: &str, help: &str) -> Counters {
        Counters(self.register(name, help, MetricType::Counter))
    }

    fn register(&mut self, name: &str, help: &str, kind: MetricType) -> Samples {
        let samples = Samples {
            kind,
            values: Arc::default(),
        };
        self.0.register(name, help, samples.clone());
        samples
    }

    pub fn encode(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_text::encode(&mut text, &self.0);
        text
    }
}

/// The samples of one metric. The library's own have only 32 bits on machines without 64-bit atomics.
#[derive(Clone, Debug)]
struct Samples {
    kind: MetricType,
    values: Arc<Mutex<SortedMap<Pairs, u64>>>,
}

impl Samples {
    fn values(&self) -> MutexGuard<'_, SortedMap<Pairs, u64>> {
        self.values.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl EncodeMetric for Samples {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        for (labels, value) in self.values().iter() {
            let mut sample = encoder.encode_family(labels)?;
            match self.kind {
                MetricType::Counter => ConstCounter::new(*value).encode(sample)?,
                _ => sample.encode_gauge(value)?,
            }
        }
        Ok(())
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }

    fn is_empty(&self) -> bool {
        self.values().is_empty()
    }
}

pub struct Gauges(Samples);

impl Gauges {
    pub fn set(&self, labels: &Labels, value: impl TryInto<u64>) {
        let value = value.try_into().unwrap_or(u64::MAX);
        self.0.values().insert(labels.0.clone(), value);
    }
}

pub struct Counters(Samples);

impl Counters {
    pub fn add(&self, labels: &Labels, value: u64) {
        let mut values = self.0.values();
        let total = values.entry(labels.0.clone()).or_default();
        *total = total.wrapping_add(value);
    }

    pub fn add_both_ways(&self, labels: &Labels, [inward, outward]: [u64; 2]) {
        self.add(&labels.with("direction", "in"), inward);
        self.add(&labels.with("direction", "out"), outward);
    }

    /// One sample for each field of a structure of counters, whose name becomes the value of `label`.
    pub fn add_fields(&self, labels: &Labels, label: &'static str, counters: impl Serialize) {
        for (field, value) in fields_of(counters) {
            self.add(&labels.with(label, field), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_have_64_bits_and_a_metric_without_any_is_left_out() {
        let mut registry = Registry::new();
        let labels = Labels::NONE.with("interface", "lan");
        let bytes = registry.counter("bytes", "Bytes");
        bytes.add(&labels, u32::MAX.into());
        bytes.add(&labels, 1);
        registry.gauge("start", "Start").set(&labels, 1_u64 << 33);
        registry.gauge("unused", "Unused");

        let text = registry.encode();
        assert!(
            text.contains("mcastd_bytes_total{interface=\"lan\"} 4294967296\n"),
            "{text}"
        );
        assert!(text.contains("mcastd_start{interface=\"lan\"} 8589934592\n"), "{text}");
        assert!(!text.contains("unused"), "{text}");
    }
}
