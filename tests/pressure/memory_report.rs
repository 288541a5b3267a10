//! `memory_report` agrees with the driver.

use vkstage::*;

use crate::support::*;

#[test]
fn each_purpose_is_counted_in_its_own_heap() {
    let rig = Rig::with(layout("nvidia"), small_cap());
    let _small = rig.buffer(4 * KIB, COPY);
    let _large = rig.buffer(8 * MIB, COPY);
    let _readback = rig.buffer(5 * MIB, READBACK);
    let _mapped = rig.mapped(6 * MIB, COPY);
    let _texture = rig.device.create_texture(&rgba(1024, 1024)).unwrap();

    let report = rig.device.memory_report();
    let used = |heap: &HeapReport| {
        [heap.buffers, heap.mappable_buffers, heap.staging, heap.textures].map(|part| part.used)
    };
    // A driver may pad an image.
    let texture = report.heaps[0].textures.used;
    assert!((4 * MIB..5 * MIB).contains(&texture));
    assert_eq!(
        report.heaps.iter().map(used).collect::<Vec<_>>(),
        [[14 * MIB + 4 * KIB, 0, 0, texture], [0, 5 * MIB, 6 * MIB, 0], [0; 4]]
    );
    assert_eq!(report.total().used, 25 * MIB + 4 * KIB + texture);
    for (index, heap) in report.heaps.iter().enumerate() {
        assert_eq!(heap.total().allocated, rig.emulator().heap_usage()[index].used);
        assert_eq!(heap.size, rig.emulator().layout().heaps[index].size);
        assert_eq!(heap.device_local, index != 1);
    }
}

#[test]
fn a_dropped_buffer_counts_until_the_gpu_has_finished_with_it() {
    let rig = Rig::any("nvidia", small_cap());
    rig.hold();
    rig.run(|encoder| encoder.clear_buffer(&rig.buffer(MIB, COPY), ..));
    rig.device.poll().unwrap();
    assert_eq!(rig.device.memory_report().total().used, MIB);
    rig.resume();
    rig.device.poll().unwrap();
    assert_eq!(rig.device.memory_report().total().used, 0);
}

#[test]
fn the_drivers_budget_is_there_only_with_the_extension() {
    for offered in [true, false] {
        let emulator = emulate(layout("amd-apu"));
        emulator.set_memory_budget(offered);
        let rig = Rig::open(Some(emulator), DeviceDescriptor::default());
        let _buffer = rig.buffer(8 * MIB, COPY);
        let heaps = rig.device.memory_report().heaps;
        for (heap, used) in heaps.iter().zip([8 * MIB, 0, 0]) {
            assert_eq!(heap.driver_budget, offered.then_some(heap.size));
            assert_eq!(heap.driver_usage, offered.then_some(used));
            assert_eq!(heap.buffers.used, used);
        }
    }
}
