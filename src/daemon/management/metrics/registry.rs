//! Collects samples, and writes them in Prometheus's text format.

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use serde::Serialize;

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
        let family = Family::default();
        self.0.register(name, help, family.clone());
        Gauges(family)
    }

    pub fn counter(&mut self, name: &str, help: &str) -> Counters {
        let family = Family::default();
        self.0.register(name, help, family.clone());
        Counters(family)
    }

    pub fn encode(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_text::encode(&mut text, &self.0);
        text
    }
}

pub struct Gauges(Family<Pairs, Gauge>);

impl Gauges {
    pub fn set(&self, labels: &Labels, value: impl TryInto<i64>) {
        self.0
            .get_or_create(&labels.0)
            .set(value.try_into().unwrap_or(i64::MAX));
    }
}

pub struct Counters(Family<Pairs, Counter>);

impl Counters {
    pub fn add(&self, labels: &Labels, value: u64) {
        self.0.get_or_create(&labels.0).inc_by(value);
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
