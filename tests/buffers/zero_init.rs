//! Buffers read as zeros whatever their memory held, and only bytes that are seen get cleared.

use vkstage::*;

use crate::common::*;
use crate::support::*;

const SIZE: u64 = 4 * KIB;

/// Runs `check` on new buffers in poisoned memory, and in memory that another buffer just filled.
fn on_dirty_memory(descriptor: BufferDescriptor<'_>, check: impl Fn(&Rig, &Buffer)) {
    for rig in every_gpu() {
        for descriptor in [descriptor, descriptor.dedicated(true)] {
            let create = || rig.device.create_buffer(&descriptor).unwrap();
            check(&rig, &create());
            rig.wait_idle();

            let previous = create();
            let (place, junk) = (previous.raw(), pattern(9, descriptor.size));
            if descriptor.mapped_at_creation {
                fill_and_unmap(&previous, 0, &junk);
            } else if descriptor.usage == UPLOAD {
                map(&previous, MapMode::Write);
                fill_and_unmap(&previous, 0, &junk);
            } else {
                rig.write(&previous, 0, &junk);
            }
            rig.wait_idle();
            drop(previous);

            let recycled = create();
            assert_eq!(recycled.raw(), place, "the memory was not reused");
            check(&rig, &recycled);
            drop(recycled);
            rig.wait_idle();
        }
    }
}

#[test]
fn a_map_shows_zeros() {
    for (usage, mode) in [(READBACK, MapMode::Read), (UPLOAD, MapMode::Write)] {
        on_dirty_memory(BufferDescriptor::new(SIZE, usage), |rig, buffer| {
            let cost = rig.cost(|| {
                map(buffer, mode);
                assert_bytes(&viewed(buffer), &zeros_with(SIZE, &[]));
            });
            assert_eq!((cost.bytes_zeroed(), cost.driver.submits), (SIZE, 0));
        });
    }
}

#[test]
fn a_buffer_mapped_at_creation_is_zeros_where_it_was_viewed_and_where_it_was_not() {
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY).mapped_at_creation(true), |rig, buffer| {
        let cost = rig.cost(|| {
            let mut view = buffer.get_mapped_range_mut::<u8>(64..128).unwrap();
            assert_eq!(*view, [0; 64]);
            view[3] = 7;
            drop(view);
            buffer.unmap().unwrap();
            assert_bytes(&rig.read_on_gpu(buffer), &zeros_with(SIZE, &[(67, &[7])]));
        });
        assert_eq!(cost.bytes_zeroed(), SIZE);
    });
}

#[test]
fn a_copy_reads_zeros_which_are_cleared_only_once() {
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY), |rig, buffer| {
        for zeroed in [SIZE, 0] {
            let cost = rig.cost(|| assert_bytes(&rig.read_on_gpu(buffer), &zeros_with(SIZE, &[])));
            assert_eq!(cost.bytes_zeroed(), zeroed);
        }
    });
}

#[test]
fn only_the_gaps_between_partial_writes_are_cleared() {
    let (a, b, c) = (pattern(1, 12), pattern(2, 100), pattern(3, 4));
    let expected = zeros_with(SIZE, &[(4, &a), (1000, &b), (SIZE - 4, &c)]);
    for usage in [COPY, READBACK] {
        on_dirty_memory(BufferDescriptor::new(SIZE, usage), |rig, buffer| {
            let cost = rig.cost(|| {
                rig.write(buffer, 4, &a);
                let source = rig.filled(&b, COPY);
                rig.run(|encoder| encoder.copy_buffer_to_buffer(&source, 0, buffer, 1000, None));
                rig.write(buffer, SIZE - 4, &c);
                assert_bytes(
                    &if usage == COPY { rig.read_on_gpu(buffer) } else { read_mapped(buffer) },
                    &expected,
                );
            });
            assert_eq!(cost.bytes_zeroed(), SIZE - 116);
        });
    }
}

#[test]
fn the_gaps_between_very_many_small_writes_are_zeros() {
    let expected = [[1; 4], [0; 4], [0; 4], [0; 4]].concat().repeat(SIZE as usize / 16);
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY), |rig, buffer| {
        (0..SIZE / 16).rev().for_each(|index| rig.write(buffer, 16 * index, &[1; 4]));
        let cost = rig.cost(|| assert_bytes(&rig.read_on_gpu(buffer), &expected));
        assert_eq!((cost.library.bytes_zeroed_on_gpu, cost.bytes_zeroed()), (SIZE / 4 * 3, 0));
    });
}

#[test]
fn read_buffer_gives_zeros_around_a_write() {
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY), |rig, buffer| {
        rig.write(buffer, 8, &[1; 4]);
        assert_eq!(rig.queue.read_buffer::<u8>(buffer, 7..13).unwrap(), [0, 1, 1, 1, 1, 0]);
        assert_bytes(&rig.read(buffer), &zeros_with(SIZE, &[(8, &[1; 4])]));
    });
}

#[test]
fn the_tail_of_a_buffer_of_odd_size_is_zeros() {
    for rig in every_gpu() {
        let buffer = rig.buffer(31, COPY);
        rig.write(&buffer, 0, &[1; 28]);
        assert_eq!(rig.read(&buffer), zeros_with(31, &[(0, &[1; 28])]));
        for usage in [COPY, UPLOAD] {
            assert_eq!(rig.read_on_gpu(&rig.filled(&[1; 5], usage)), [1, 1, 1, 1, 1, 0, 0, 0]);
        }
    }
}

#[test]
fn bytes_that_nothing_reads_are_never_cleared() {
    for rig in every_gpu() {
        let cost = rig.cost(|| {
            let (source, readback) = (rig.buffer(MIB, COPY), rig.buffer(MIB, READBACK));
            rig.run(|encoder| encoder.copy_buffer_to_buffer(&source, 512, &readback, 0, 64));
            readback.map_async(MapMode::Read, ..80).unwrap().wait().unwrap();
            assert_eq!(*readback.get_mapped_range::<u8>(..80).unwrap(), [0; 80]);
        });
        assert_eq!((cost.driver.bytes_filled, cost.library.bytes_zeroed_on_cpu), (64, 16));
    }
}

#[test]
fn bytes_that_are_overwritten_before_they_are_read_are_never_cleared() {
    let data = pattern(1, SIZE);
    for rig in every_gpu() {
        let [a, b, c] = [(); 3].map(|()| rig.buffer(SIZE, COPY));
        let cost = rig.cost(|| {
            // Encoded first, so what to clear cannot be decided before the submit.
            let b_to_c = rig.encode(|encoder| encoder.copy_buffer_to_buffer(&b, 0, &c, 0, None));
            let a_to_b = rig.encode(|encoder| encoder.copy_buffer_to_buffer(&a, 0, &b, 0, None));
            rig.write(&a, KIB, &data[KIB as usize..]);
            rig.write(&a, 0, &data[..KIB as usize]);
            rig.queue.submit([a_to_b, b_to_c]).unwrap();
            assert_bytes(&rig.read_on_gpu(&c), &data);
        });
        assert_eq!(cost.bytes_zeroed(), 0);
    }
}

#[test]
fn clear_buffer_is_not_cleared_for_as_well() {
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY), |rig, buffer| {
        let cost = rig.cost(|| {
            rig.run(|encoder| encoder.clear_buffer(buffer, ..));
            assert_bytes(&rig.read_on_gpu(buffer), &zeros_with(SIZE, &[]));
        });
        assert_eq!((cost.driver.fills, cost.bytes_zeroed()), (1, SIZE));
    });
}

#[test]
fn create_buffer_init_has_no_zero_pass() {
    for rig in every_gpu() {
        for (size, usage) in [(SIZE, COPY), (MIB, COPY), (SIZE, UPLOAD), (SIZE, READBACK)] {
            let data = pattern(1, size);
            let cost = rig.cost(|| {
                let buffer = rig.filled(&data, usage);
                let seen =
                    if usage == READBACK { read_mapped(&buffer) } else { rig.read_on_gpu(&buffer) };
                assert_bytes(&seen, &data);
            });
            assert_eq!(cost.bytes_zeroed(), 0, "{size} bytes of {usage}");
        }
    }
}

#[test]
fn a_command_buffer_that_is_dropped_or_refused_initialises_nothing() {
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY), |rig, buffer| {
        let (source, mapped) = (rig.filled(&pattern(1, SIZE), COPY), rig.mapped(SIZE, COPY));
        let copy = |from, to| rig.encode(|it| it.copy_buffer_to_buffer(from, 0, to, 0, None));
        drop(copy(&source, buffer));
        let refused = rig.queue.submit([copy(&source, buffer), copy(buffer, &mapped)]);
        assert_eq!(kind(refused), ErrorKind::Validation);
        assert_bytes(&rig.read_on_gpu(buffer), &zeros_with(SIZE, &[]));
    });
}

#[test]
fn a_read_that_is_encoded_after_a_write_but_submitted_before_it_sees_zeros() {
    on_dirty_memory(BufferDescriptor::new(SIZE, COPY), |rig, buffer| {
        let (data, readback) = (pattern(1, SIZE), rig.buffer(SIZE, READBACK));
        let write = rig.encode(|encoder| encoder.write_buffer(buffer, 0, &data));
        let read =
            rig.encode(|encoder| encoder.copy_buffer_to_buffer(buffer, 0, &readback, 0, None));
        rig.queue.submit([read, write]).unwrap();
        assert_bytes(&read_mapped(&readback), &zeros_with(SIZE, &[]));
        assert_bytes(&rig.read(buffer), &data);
    });
}
