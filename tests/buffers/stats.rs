//! Counters and events tell the truth about what the driver was asked to do.

use vkstage::*;

use crate::common::*;
use crate::support::*;

/// A little of everything, on buffers that are idle and busy.
fn workload(rig: &Rig) {
    let (mesh, large) = (rig.mapped(KIB, COPY), rig.filled(&pattern(1, MIB), COPY));
    let readback = rig.buffer(2 * KIB, READBACK);
    fill_and_unmap(&mesh, 8, &[1; 64]);
    rig.hold();
    rig.copy(&mesh, &readback);
    for offset in [512, 0, 16, 8] {
        rig.write(&mesh, offset, &[2; 16]);
    }
    rig.run(|encoder| {
        encoder.clear_buffer(&large, 64..256)?;
        encoder.write_buffer(&readback, 0, &[3u8; 8])
    });
    rig.resume();
    read_mapped(&readback);
    rig.read(&large);
    rig.wait_idle();
}

#[test]
fn counters_agree_with_what_the_driver_saw() {
    for rig in every_layout().map(open) {
        let cost = rig.cost(|| workload(&rig));
        let (ours, theirs) = (DriverCounts::recorded(&cost.library, &cost.events), cost.driver);
        let pairs = [
            ("submits", ours.submits, theirs.submits),
            ("copy commands", ours.copy_commands, theirs.copy_commands),
            ("copy regions", ours.copy_regions, theirs.copy_regions),
            ("barriers", ours.barriers, theirs.barriers),
            ("bytes filled", ours.bytes_filled, theirs.bytes_filled),
            ("host barriers", ours.host_barriers, theirs.host_barriers),
            ("fills", ours.fills, theirs.fills),
            ("blocks", cost.library.blocks_allocated, theirs.buffers),
        ];
        for (what, ours, theirs) in pairs {
            assert!(ours == theirs && ours > 0, "{what}: {ours} against {theirs}");
        }
        assert_eq!((ours.flushes, ours.invalidates), (theirs.flushes, theirs.invalidates));

        rig.device.trim().unwrap();
        let total = rig.device.counters();
        assert_eq!(total.blocks_freed, total.blocks_allocated);
        assert_eq!(rig.emulator().live_allocations(), 0);
    }
}

#[test]
fn counters_are_the_same_whether_or_not_anyone_listens() {
    let [heard, unheard] = [true, false].map(|listening| {
        let rig = Rig::with(layout("nvidia"), Options::default().idle_timeout(FOREVER));
        rig.device.record_events(listening);
        workload(&rig);
        assert_eq!(rig.device.take_events().is_empty(), !listening);
        assert!(rig.device.take_events().is_empty());
        rig.device.counters()
    });
    assert_eq!(heard, unheard);
}

#[test]
fn events_tell_the_story_of_a_write_in_order_and_with_reasons() {
    let story = |gpu| {
        let rig = Rig::on(gpu);
        let cost = rig.cost(|| {
            let buffer = rig.labelled("uniforms", 256, COPY);
            rig.write(&buffer, 0, &[1; 64]);
            rig.write(&buffer, 64, &[2; 64]);
            rig.submit();
        });
        let about_memory = |event: &&Event| {
            matches!(
                event.decision,
                Decision::BlockAllocated { .. } | Decision::FreeDeferred { .. }
            )
        };
        Vec::from_iter(cost.events.iter().filter(|it| !about_memory(it)).map(Event::to_string))
    };
    assert_eq!(
        story("intel"),
        [
            r#""uniforms": 256 B of type 2 (GPU buffer, packed): unified, so it can be written in place"#,
            r#""uniforms": wrote 64 B at 0 directly: the buffer is host-visible and idle"#,
            r#""uniforms": wrote 64 B at 64 directly: the buffer is host-visible and idle"#,
        ]
    );
    assert_eq!(
        story("nvidia")[1..],
        [
            "4 MiB of type 4 (upload staging): coherent system memory, which leaves the BAR alone",
            r#""uniforms": staged 64 B for offset 0: the CPU cannot reach the buffer's memory"#,
            r#""uniforms": staged 64 B for offset 64: the CPU cannot reach the buffer's memory"#,
            "2 queued writes became 1 region in 1 copy command",
            "submission 1: the program asked",
        ]
    );
}

#[test]
fn events_that_nobody_collects_are_bounded_and_the_loss_is_reported() {
    const KEPT: u64 = 1 << 18;
    let rig = Rig::like("intel", Options::default());
    let buffer = rig.buffer(4, COPY);
    let cost = rig.cost(|| (0..KEPT + 5).for_each(|_| rig.write(&buffer, 0, &[1; 4])));
    assert_eq!((cost.library.direct_writes, cost.events.len() as u64), (KEPT + 5, KEPT + 1));
    assert_eq!(decided!(cost, Decision::EventsDropped { count, .. } => count), [5]);
}
