//! Loads and frames keep out of each other's way.

use std::thread;

use vkstage::*;

use super::{load_and_pause, load_pattern, small_cap_loader};
use crate::support::*;

/// The transfer queue of each layout that has one.
const TRANSFER: [(&str, u32); 2] = [("nvidia", 1), ("amd-rebar", 2)];

#[test]
fn frames_go_on_while_the_transfer_queue_is_held() {
    let _watchdog = watchdog();
    for (gpu, family) in TRANSFER {
        let rig = Rig::with(layout(gpu), untimed().staging_cap(SMALLEST_CAP));
        let (loader, emulator) =
            (rig.device.create_loader(&small_cap_loader()).unwrap(), rig.emulator());
        emulator.hold_queue(family, 0);
        let load = load_pattern(&loader, 1, MIB);
        until(|| rig.device.counters().bytes_staged == 64 * KIB && emulator.held_on(family, 0) > 0);

        // Each frame needs most of the cap, and the loader's staging is full.
        let (buffer, before) = (rig.buffer(48 * KIB, COPY), rig.device.counters());
        for frame in 0..100 {
            rig.queue.try_write_buffer(&buffer, 0, &pattern(frame, 48 * KIB)).unwrap();
            rig.queue.submit([]).unwrap().wait().unwrap();
        }
        assert_eq!(rig.device.counters().since(&before).waits, 100);
        assert_same(&rig.read(&buffer), &pattern(99, 48 * KIB));
        assert_eq!((load.is_ready(), load.progress().done), (Ok(false), 0));
        assert_eq!(kind(load.wait_timeout(BRIEF)), ErrorKind::Timeout);

        emulator.resume_queue(family, 0);
        assert_same(&rig.read(&load.wait().unwrap()), &pattern(1, MIB));
    }
}

#[test]
fn a_load_finishes_while_the_main_queue_is_held() {
    let _watchdog = watchdog();
    for (gpu, _) in TRANSFER {
        let rig = Rig::with(layout(gpu), untimed());
        let (loader, busy) =
            (rig.device.create_loader(&small_cap_loader()).unwrap(), rig.buffer(4, COPY));
        rig.emulator().hold_queue(0, 0);
        rig.run(|encoder| encoder.clear_buffer(&busy, ..));
        let source = LoadSource::slice(pattern(2, 256 * KIB));
        let texture = loader.load_texture(&rgba(256, 256), TexelOrder::MipMajor, source).unwrap();
        let (buffer, texture) =
            (load_pattern(&loader, 1, MIB).wait().unwrap(), texture.wait().unwrap());
        assert_eq!(rig.emulator().held_on(0, 0), 1);
        rig.resume();
        assert_same(&rig.read(&buffer), &pattern(1, MIB));
        assert_same(&read_whole(&rig.queue, &texture).unwrap(), &pattern(2, 256 * KIB));
    }
}

/// The loader's bytes in each submission, with the reason for that.
fn carried(events: &[Event]) -> Vec<(u64, SubmitReason)> {
    let mut bytes = 0;
    let step = |event: &Event| match event.decision {
        Decision::LoadsCopied { size, .. } => {
            bytes += size;
            None
        }
        Decision::Submitted { reason, .. } if bytes > 0 => {
            Some((std::mem::take(&mut bytes), reason))
        }
        _ => None,
    };
    events.iter().filter_map(step).collect()
}

#[test]
fn on_one_queue_no_submit_carries_more_than_the_budget() {
    const BUDGET: u64 = 100 * KIB;
    let _watchdog = watchdog();
    let rig = Rig::with(layout("nvidia").queue_families(&[]), untimed());
    let descriptor = LoaderDescriptor::default().bytes_per_submit(BUDGET).submit_after(FOREVER);
    let loader = rig.device.create_loader(&descriptor.threads(2)).unwrap();
    assert!(!loader.has_transfer_queue());
    rig.queue.submit([]).unwrap();
    rig.device.record_events(true);

    let source = LoadSource::slice(pattern(2, 360_000));
    let texture = loader.load_texture(&rgba(300, 300), TexelOrder::MipMajor, source).unwrap();
    let buffers = [MIB, 12, 70 * KIB].map(|size| load_pattern(&loader, size, size));
    while !(texture.is_ready().unwrap() && buffers.iter().all(|it| it.is_ready().unwrap())) {
        rig.queue.submit([]).unwrap();
        thread::yield_now();
    }
    let carried = carried(&rig.device.take_events());
    assert!(
        carried.iter().all(|&it| it.0 <= BUDGET && it.1 == SubmitReason::Requested),
        "{carried:?}"
    );
    assert_eq!(carried.iter().map(|it| it.0).sum::<u64>(), 360_000 + MIB + 12 + 70 * KIB);
    // The driver saw those bytes too, and they waited for no frame.
    assert_eq!(rig.emulator().counts().bytes_copied, MIB + 12 + 70 * KIB);
    assert_eq!(rig.emulator().counts().barriers, 1);
    assert_same(&rig.read(&buffers[0].wait().unwrap()), &pattern(MIB, MIB));
    assert_same(&read_whole(&rig.queue, &texture.wait().unwrap()).unwrap(), &pattern(2, 360_000));
}

#[test]
fn it_finishes_if_the_program_never_submits_or_stops() {
    let _watchdog = watchdog();
    let rig = Rig::like("nvidia", untimed());
    let descriptor = small_cap_loader().transfer_queue(false).submit_after(BRIEF);
    let loader = rig.device.create_loader(&descriptor).unwrap();
    rig.device.record_events(true);
    for seed in 0..2 {
        let buffer = load_pattern(&loader, seed, 300 * KIB).wait().unwrap();
        let carried = carried(&rig.device.take_events());
        assert!(
            carried.len() >= 5
                && carried.iter().all(|it| it.0 <= 64 * KIB && it.1 == SubmitReason::Load)
        );
        assert_same(&rig.read(&buffer), &pattern(seed, 300 * KIB));
        rig.queue.submit([]).unwrap();
    }
}

#[test]
fn small_loads_share_submits_and_commands() {
    let _watchdog = watchdog();
    let rig = Rig::on("nvidia");
    let loader = rig.device.create_loader(&Default::default()).unwrap();
    // With the lock held, all that is filled meanwhile waits for one copy batch.
    let lock = rig.queue.lock();
    let loads = Vec::from_iter((0..300).map(|seed| load_pattern(&loader, seed, 64)));
    until(|| rig.device.counters().staged_writes == 300);
    drop(lock);
    let buffers = Vec::from_iter(loads.iter().map(|it| it.wait().unwrap()));
    let Counters { submits, copy_commands, barriers, bytes_loaded, .. } = rig.device.counters();
    assert!(submits <= 2 && copy_commands <= 2, "{submits} submits, {copy_commands} commands");
    assert_eq!((barriers, bytes_loaded), (0, 300 * 64));
    assert_same(&rig.read(&buffers[299]), &pattern(299, 64));
}

#[test]
fn a_source_that_blocks_holds_up_no_load_before_it_nor_any_on_another_thread() {
    let _watchdog = watchdog();
    let rig = Rig::like("nvidia", untimed());
    for threads in [1, 2] {
        let loader = rig.device.create_loader(&small_cap_loader().threads(threads)).unwrap();
        let earlier = load_pattern(&loader, 2, KIB);
        let (paused, resume) = load_and_pause(&loader, 40 * KIB, 50 * KIB);
        earlier.wait().unwrap();
        until(|| paused.progress().done == 32 * KIB);
        if threads > 1 {
            load_pattern(&loader, 3, 200 * KIB).wait().unwrap();
        }
        drop(resume);
        assert_same(&rig.read(&paused.wait().unwrap()), &pattern(1, 50 * KIB));
    }
}

#[test]
fn threads_load_cancel_and_draw_at_once() {
    let _watchdog = watchdog();
    for rig in any_of(["amd-rebar", "mali"].map(layout), untimed().staging_cap(MIB)) {
        let loaders = [true, false].map(|it| {
            rig.device.create_loader(&small_cap_loader().threads(2).transfer_queue(it)).unwrap()
        });
        let work = |seed: u64| {
            let (mut rng, frame) = (fastrand::Rng::with_seed(seed), rig.buffer(KIB, COPY));
            for round in 0..40 {
                let (loader, side) = (&loaders[rng.usize(..2)], rng.u32(1..150));
                let (size, seed) = (4 * u64::from(side * side), 100 * seed + round);
                let (buffer, source) =
                    (load_pattern(loader, seed, size), LoadSource::slice(pattern(seed, size)));
                let texture =
                    loader.load_texture(&rgba(side, side), TexelOrder::MipMajor, source).unwrap();
                while !texture.is_ready().unwrap() && rng.u8(..20) > 0 {
                    rig.run(|encoder| encoder.write_buffer(&frame, 0, &[round]));
                }
                if texture.is_ready().unwrap() {
                    assert_same(
                        &read_whole(&rig.queue, &texture.wait().unwrap()).unwrap(),
                        &pattern(seed, size),
                    );
                }
                while rng.bool() && !buffer.is_ready().unwrap() {
                    rig.queue.submit([]).unwrap();
                }
                if rng.bool() {
                    assert_same(
                        &rig.read(&pollster::block_on(buffer).unwrap()),
                        &pattern(seed, size),
                    );
                }
            }
        };
        thread::scope(|scope| (0..3).for_each(|seed| _ = scope.spawn(move || work(seed))));
        drop(loaders);
        rig.wait_idle();
        rig.device.trim().unwrap();
        assert_eq!(rig.device.memory_report().total(), MemoryUse::default());
    }
}

#[test]
fn a_thread_that_waits_for_a_load_does_not_wait_for_its_own_next_submit() {
    let (_watchdog, rig) = (watchdog(), Rig::like("nvidia", untimed()));
    let loader = rig
        .device
        .create_loader(&small_cap_loader().transfer_queue(false).submit_after(FOREVER))
        .unwrap();
    rig.queue.submit([]).unwrap();
    assert_same(
        &rig.read(&load_pattern(&loader, 1, 100 * KIB).wait().unwrap()),
        &pattern(1, 100 * KIB),
    );
}
