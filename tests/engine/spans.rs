//! What a profiler is told.

use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex};

use tracing::span::{Attributes, Id, Record};
use vkstage::*;

use crate::common::*;

/// Writes each span down as a line. It also calls the library, which would hang under its lock.
struct Profiler(Device, Arc<Mutex<Vec<String>>>);

impl tracing::Subscriber for Profiler {
    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let mut line = format!("{} {}", span.metadata().target(), span.metadata().name());
        span.record(&mut |field: &tracing::field::Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        self.1.lock().unwrap().push(line);
        Id::from_u64(1)
    }

    fn enter(&self, _: &Id) {
        self.0.counters();
    }

    fn exit(&self, _: &Id) {
        self.0.counters();
    }

    fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
        true
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &tracing::Event<'_>) {}
}

#[test]
fn each_slow_thing_has_a_span_with_its_reason_and_a_small_write_has_none() {
    let rig = Rig::like("nvidia", Options::default().staging_cap(MIB));
    let lines = Arc::default();
    let _profiling =
        tracing::subscriber::set_default(Profiler(rig.device.clone(), Arc::clone(&lines)));
    let buffer =
        rig.device.create_buffer(&BufferDescriptor::new(2 * MIB, COPY).label("mesh")).unwrap();
    rig.queue.write_buffer(&buffer, 0, &pattern(1, 2 * MIB)).unwrap();
    rig.read(&buffer);
    rig.device.trim().unwrap();
    let seen = std::mem::take(&mut *lines.lock().unwrap());
    for expected in [
        "vkstage allocate size=4194304 memory_type=",
        "vkstage write label=\"mesh\" size=2097152",
        "vkstage submit reason=staging is at its cap",
        "vkstage wait serial=1 reason=staging is at its cap",
        "vkstage read label=\"mesh\" size=2097152",
        "vkstage free blocks=",
    ] {
        assert!(seen.iter().any(|line| line.starts_with(expected)), "no {expected:?} in {seen:#?}");
    }

    rig.queue.write_buffer(&buffer, 0, &[1u32]).unwrap();
    lines.lock().unwrap().clear();
    rig.queue.write_buffer(&buffer, 8, &[1u32]).unwrap();
    assert_eq!(*lines.lock().unwrap(), [""; 0]);
}
