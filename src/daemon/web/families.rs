//! Figures that are counted elsewhere, in the form that the `prometheus` crate encodes.
//!
//! Its registry would do the counting itself, and would sort the labels that scripts know in this order.

use std::fmt::Display;
use std::io;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::fuse::{LATENCY_BOUNDS_MICROS, Latencies};

pub(super) type Labels = Vec<LabelPair>;

pub(super) fn label(name: &str, value: impl Display) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value.to_string());
    pair
}

#[derive(Default)]
pub(super) struct Families(Vec<MetricFamily>);

impl Families {
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.gauges(name, help, [(Labels::new(), value)]);
    }

    pub fn gauges(&mut self, name: &str, help: &str, all: impl IntoIterator<Item = (Labels, u64)>) {
        self.add(name, help, MetricType::GAUGE, all, |metric, value| {
            let mut gauge = Gauge::default();
            gauge.set_value(value as f64);
            metric.set_gauge(gauge);
        });
    }

    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        all: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        self.add(name, help, MetricType::COUNTER, all, |metric, value| {
            let mut counter = Counter::default();
            counter.set_value(value as f64);
            metric.set_counter(counter);
        });
    }

    pub fn histograms(
        &mut self,
        name: &str,
        help: &str,
        all: impl Iterator<Item = (Labels, Latencies)>,
    ) {
        self.add(
            name,
            help,
            MetricType::HISTOGRAM,
            all,
            |metric, latencies| {
                let buckets = LATENCY_BOUNDS_MICROS
                    .iter()
                    .enumerate()
                    .map(|(at, micros)| {
                        let mut bucket = Bucket::default();
                        bucket.set_upper_bound(*micros as f64 / 1e6);
                        bucket.set_cumulative_count(latencies.counts[..=at].iter().sum());
                        bucket
                    });
                let mut histogram = Histogram::default();
                histogram.set_bucket(buckets.collect());
                histogram.set_sample_count(latencies.counts.iter().sum());
                histogram.set_sample_sum(latencies.total.as_secs_f64());
                metric.set_histogram(histogram);
            },
        );
    }

    fn add<T>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        all: impl IntoIterator<Item = (Labels, T)>,
        set: impl Fn(&mut Metric, T),
    ) {
        let metrics = all.into_iter().map(|(labels, value)| {
            let mut metric = Metric::from_label(labels);
            set(&mut metric, value);
            metric
        });
        let mut family = MetricFamily::default();
        family.set_name(format!("mendfs_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(metrics.collect());
        // The encoder refuses an empty one.
        (self.0).extend(Some(family).filter(|it| !it.get_metric().is_empty()));
    }

    pub fn encode(&self) -> io::Result<String> {
        (TextEncoder::new().encode_to_string(&self.0)).map_err(io::Error::other)
    }
}
