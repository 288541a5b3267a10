//! However queued writes are merged, they take effect as if one by one.

use fastrand::Rng;

use crate::common::*;
use crate::support::*;

const SIZE: u64 = 16 * KIB;

/// Writes different data to each `(offset, size)` of a busy buffer, submits, and checks the result.
fn write_staged(rig: &Rig, writes: &[(u64, u64)]) -> Cost {
    let buffer = rig.buffer(SIZE, COPY);
    let data: Vec<_> = (0..).zip(writes).map(|(seed, &(_, size))| pattern(seed, size)).collect();
    let pieces: Vec<_> =
        writes.iter().zip(&data).map(|(write, data)| (write.0, &data[..])).collect();
    rig.hold();
    rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    let cost = rig.cost(|| {
        pieces.iter().for_each(|&(offset, data)| rig.write(&buffer, offset, data));
        rig.submit()
    });
    rig.resume();
    assert_bytes(&rig.read_on_gpu(&buffer), &zeros_with(SIZE, &pieces));
    assert_eq!((cost.library.direct_writes, cost.driver.copy_commands), (0, 1));
    cost
}

#[test]
fn the_later_of_two_overlapping_writes_wins_and_no_byte_is_copied_twice() {
    let shapes = [
        ("the same", [(64, 64), (64, 64)], 1, 64),
        ("inside", [(64, 64), (80, 16)], 3, 64),
        ("around", [(80, 16), (64, 64)], 1, 64),
        ("over the start", [(64, 64), (32, 64)], 2, 96),
        ("over the end", [(64, 64), (96, 64)], 2, 96),
    ];
    for rig in every_gpu() {
        for (shape, writes, regions, bytes) in shapes {
            let it = write_staged(&rig, &writes).driver;
            assert_eq!(it.copy_regions, regions, "{shape}");
            it.assert_copied(bytes);
        }
    }
}

#[test]
fn a_write_that_merges_with_the_last_still_wins_over_an_earlier_one() {
    for rig in every_gpu() {
        write_staged(&rig, &[(64, 64), (0, 32), (32, 64), (16, 8), (24, 128)]);
    }
}

#[test]
fn shuffled_writes_are_one_copy_command_with_a_region_for_each() {
    let mut writes: Vec<_> = (0..SIZE / 64).map(|index| (64 * index, 16)).collect();
    Rng::with_seed(1).shuffle(&mut writes);
    for rig in every_gpu() {
        let it = write_staged(&rig, &writes).driver;
        assert_eq!(it.copy_regions, SIZE / 64);
        it.assert_copied(SIZE / 4);
        assert!(it.barriers <= 2);
    }
}

#[test]
fn a_pile_of_random_writes_copies_each_byte_that_it_covers_once() {
    for (seed, rig) in (0..).zip(every_gpu()) {
        let mut rng = Rng::with_seed(seed);
        let writes = [(); 500].map(|()| (4 * rng.u64(..SIZE / 4 - 32), 4 * rng.u64(1..32)));
        let covered: std::collections::BTreeSet<_> =
            writes.iter().flat_map(|&(offset, size)| offset..offset + size).collect();
        write_staged(&rig, &writes).driver.assert_copied(covered.len() as u64);
    }
}

#[test]
fn a_write_comes_before_commands_that_were_encoded_earlier_but_submitted_later() {
    for rig in all_gpus() {
        let (source, destination) = (rig.filled(&[1; 4], COPY), rig.buffer(4, COPY));
        let copy = rig.encode(|it| it.copy_buffer_to_buffer(&source, 0, &destination, 0, None));
        rig.write(&source, 0, &[2; 4]);
        rig.write(&destination, 0, &[3; 4]);
        rig.queue.submit([copy]).unwrap();
        assert_eq!(rig.read(&destination), [2; 4]);
    }
}

#[test]
fn a_write_lands_on_top_of_what_was_mapped_at_creation() {
    for rig in every_gpu() {
        let buffer = rig.mapped(12, COPY);
        fill_and_unmap(&buffer, 0, &[1; 12]);
        rig.write(&buffer, 4, &[2; 4]);
        assert_eq!(rig.read_on_gpu(&buffer), [[1; 4], [2; 4], [1; 4]].concat());
    }
}
