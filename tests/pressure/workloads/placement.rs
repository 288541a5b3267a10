//! Where resources go when video memory or allocations run short.

use vkstage::ash::vk::MemoryPropertyFlags as Flags;

use super::*;

#[test]
fn a_resize_waits_for_the_old_targets_and_does_not_spill() {
    let _watchdog = watchdog();
    for (kind, count, size) in
        KINDS.into_iter().flat_map(|it| [(it, 4, [3840, 2160]), (it, 128, [512; 2])])
    {
        let rig = quick(with_video_memory(512 * MIB), untimed());
        let _scene = [0; 4].map(|_| rig.buffer(85 * MIB, COPY));
        let targets = || Vec::from_iter((0..count).map(|_| kind.make_frame(&rig, size)));
        let old = targets();
        rig.emulator().hold();
        rig.run(|encoder| old.iter().try_for_each(|target| target.declare(encoder)));
        drop(old);
        let _new = rig.releasing_on_demand(targets);
        let counters = rig.device.counters();
        assert_eq!(
            (counters.spills, counters.waits, rig.emulator().heap_usage()[1].peak),
            (0, 1, 0)
        );
    }
}

#[test]
fn a_spill_does_not_wait_for_memory_that_could_not_make_room() {
    let rig = quick(with_video_memory(32 * MIB), untimed().stall_timeout(BRIEF));
    let (_hog, small) = (rig.buffer(24 * MIB, COPY), Kind::Buffer.make(&rig, KIB));
    rig.emulator().hold();
    small.draw(&rig);
    drop(small);
    let _large = rig.buffer(16 * MIB, COPY);
    assert_eq!((rig.device.counters().spills, rig.device.counters().waits), (1, 0));
}

#[test]
fn a_full_heap_is_remembered_until_something_in_it_is_freed() {
    for kind in KINDS {
        // The library cannot see what another program holds, so it has to be refused to find out.
        let machine = Machine::new(with_video_memory(64 * MIB));
        let other = machine.open(untimed()).unwrap();
        let _hog = other.create_buffer(&BufferDescriptor::new(48 * MIB, COPY)).unwrap();
        let mut rig = Rig::open(
            Some(machine.emulator.clone()),
            DeviceDescriptor::default().options(untimed()),
        );
        rig.teardown_check.expects_leaks = true;
        let own = rig.buffer(16 * MIB, COPY);

        let mut spilled = Vec::new();
        let cost = counting(&rig, || spilled.extend((0..2000).map(|_| kind.make(&rig, 256))));
        assert!((1..100).contains(&cost.refused_allocations), "{cost:?}");
        assert_eq!(rig.device.counters().spills, 2000);
        drop(own);
        spilled.push(kind.make(&rig, 256));
        assert_eq!(rig.device.counters().spills, 2000);
    }
}

#[test]
fn with_nowhere_to_spill_each_failure_asks_the_driver_once() {
    let machine = Machine::new(with_video_memory(64 * MIB));
    let [other, own] = [(); 2].map(|()| machine.open(untimed().spill(false)).unwrap());
    let hog = other.create_buffer(&BufferDescriptor::new(64 * MIB, COPY)).unwrap();
    let create = || own.create_buffer(&BufferDescriptor::new(256, COPY));
    (0..100).for_each(|_| assert_eq!(kind(create()), ErrorKind::OutOfMemory));
    assert!(machine.emulator.counts().refused_allocations < 120);
    drop((hog, other));
    let _buffers = [(); 100].map(|()| create().unwrap());
    assert!(machine.emulator.live_allocations() <= 2);
}

#[test]
fn a_spill_prefers_uncached_memory() {
    for rig in DISCRETE.map(Rig::on) {
        for purpose in [
            Purpose::Buffer,
            Purpose::BufferMappedAtCreation,
            Purpose::BufferInResizableBar,
            Purpose::Texture,
        ] {
            let first =
                rig.device.memory_choices(purpose).into_iter().find(|choice| choice.spill).unwrap();
            let flags = rig.emulator().layout().types[first.memory_type as usize].property_flags;
            assert!(!flags.contains(Flags::HOST_CACHED), "{purpose}: {flags:?}");
        }
    }
}

#[test]
fn a_device_that_allows_few_allocations_still_fills_its_heap() {
    const HEAP: u64 = 512 * MIB;
    for (allowed, size) in [(8u32, MIB), (16, 100 * KIB), (16, 6 * MIB), (64, 5 * MIB)] {
        let gpu = with_video_memory(HEAP).max_memory_allocation_count(allowed);
        let dedicated = BufferDescriptor::new(size, COPY).dedicated(true);
        for kind in [Some(Kind::Buffer), Some(Kind::Texture), None] {
            let rig = quick(gpu.clone(), untimed().spill(false));
            let make = || match kind {
                Some(kind) => kind.try_make(&rig, size),
                None => rig.device.create_buffer(&dedicated).map(WorkloadResource::Buffer),
            };
            let all = Vec::from_iter(std::iter::from_fn(|| make().ok()));
            let used = rig.device.memory_report().total().used;
            assert!(used >= HEAP / 10 * 9, "{kind:?} of {size} in {allowed}: {} MiB", used / MIB);
            // One is left to stage through.
            let data = pattern(1, all[0].size());
            all[0].write(&rig, &data).unwrap();
            assert_same(&all[0].read(&rig), &data);
        }
    }
}

#[test]
fn textures_buffers_and_dedicated_buffers_are_packed_and_never_alias() {
    let rig = Rig::on("nvidia");
    rig.emulator().set_habit(emulator::Habit::NoAliasing, true);
    let cost = counting(&rig, || {
        Vec::from_iter((1..200).map(|n| KINDS.map(|kind| kind.make(&rig, 64 * n))))
    });
    assert_eq!(cost.allocations, 2);
    rig.emulator().set_habit(emulator::Habit::NoAliasing, false);
    let dedicated = |n: u64| {
        rig.device.create_buffer(&BufferDescriptor::new(4 * n, COPY).dedicated(true)).unwrap()
    };
    assert_eq!(counting(&rig, || Vec::from_iter((1..200).map(dedicated))).allocations, 0);
}
