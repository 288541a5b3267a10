//! Very many small queued writes, which a shader applies.

use vkstage::*;

use crate::common::*;
use crate::support::*;

/// Writes up to `longest` bytes at each multiple of `stride`, in shuffled order, to both.
fn write_spread(
    rig: &Rig,
    buffer: &Buffer,
    model: &mut [u8],
    [stride, longest]: [u64; 2],
    seed: u64,
) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut offsets = Vec::from_iter((0..=buffer.size() - longest).step_by(stride as usize));
    rng.shuffle(&mut offsets);
    for offset in offsets {
        let data = pattern(seed + offset, 4 * rng.u64(1..=longest / 4));
        rig.write(buffer, offset, &data);
        put(model, offset, &data);
    }
}

#[test]
fn two_thousand_regions_are_one_dispatch_and_no_copy_unless_that_is_turned_off() {
    for (scatter, expected) in [(true, [1, 2000, 0]), (false, [0, 0, 2000])] {
        let rig = Rig::like("nvidia", Options::default().scatter(scatter));
        let mut model = pattern(1, 512_000);
        let buffer = rig.filled(&model, COPY);
        let frame = |model: &mut [u8], seed| {
            write_spread(&rig, &buffer, model, [256, 64], seed);
            rig.submit().wait().unwrap();
        };
        rig.wait_idle();
        (2..4).for_each(|seed| frame(&mut model, seed));
        let Cost { driver, library, .. } = rig.cost(|| frame(&mut model, 4));
        assert_eq!(
            [library.scatter_dispatches, library.scatter_regions, driver.copy_regions],
            expected
        );
        assert_eq!((driver.submits, driver.barriers), (1, 1));
        driver.emulated.inspect(|counts| assert_eq!(counts.objects, 0));
        assert_bytes(&rig.read(&buffer), &model);
    }
}

#[test]
fn long_short_and_overlapping_writes_keep_their_order_among_copies_and_zeroing() {
    for rig in any_of([layout("nvidia"), layout("intel"), non_coherent("mali")], Options::default())
    {
        let (mut model, buffer) = (zeros(MIB), rig.buffer(MIB, COPY));
        let copies = [0; 3].map(|_| rig.buffer(MIB, COPY));
        let mut expected = Vec::new();
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..4));
        for (seed, copy) in (0..).zip(&copies) {
            write_spread(&rig, &buffer, &mut model, [400, 300], seed);
            write_spread(&rig, &buffer, &mut model, [612, 40], seed + 10);
            rig.copy(&buffer, copy);
            expected.push(model.clone());
        }
        rig.resume();
        assert!(rig.device.counters().scatter_dispatches >= 3);
        copies.iter().zip(&expected).for_each(|(copy, model)| assert_bytes(&rig.read(copy), model));
    }
}

#[test]
fn a_mapping_sees_what_was_scattered() {
    for rig in every_gpu() {
        let (mut model, buffer) = (zeros(256 * KIB), rig.buffer(256 * KIB, READBACK));
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
        write_spread(&rig, &buffer, &mut model, [128, 64], 1);
        rig.submit();
        rig.resume();
        assert_bytes(&read_mapped(&buffer), &model);
        assert_eq!(rig.device.counters().scatter_dispatches, 1);
    }
}

/// Vulkan promises only 128 MiB for a storage descriptor.
#[test]
fn a_buffer_longer_than_a_descriptor_takes_more_dispatches() {
    let rig = Rig::like("nvidia", Options::default());
    let (mut model, buffer) = (zeros(256 * MIB), rig.buffer(256 * MIB, COPY));
    write_spread(&rig, &buffer, &mut model, [64 * KIB, 64], 1);
    rig.submit();
    let raw = rig.device.raw();
    // SAFETY: the physical device is the instance's.
    let limits = unsafe { raw.instance.get_physical_device_properties(raw.physical_device) }.limits;
    let Counters { scatter_dispatches, scatter_regions, .. } = rig.device.counters();
    assert_eq!(
        (scatter_dispatches, scatter_regions),
        ((256 * MIB).div_ceil(limits.max_storage_buffer_range.into()), 4096)
    );
    assert_bytes(&rig.read(&buffer), &model);
}
