//! Barriers go where they are needed, and are shared. The validation layer reports a missing one.

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn writes_to_25_buffers_have_at_most_one_barrier_on_each_side() {
    for rig in every_gpu() {
        let buffers = [(); 25].map(|()| rig.filled(&[1; 256], COPY));
        let sink = rig.buffer(25 * 256, COPY);
        rig.hold();
        rig.run(|encoder| {
            (0..).zip(&buffers).try_for_each(|(index, buffer)| {
                encoder.copy_buffer_to_buffer(buffer, 0, &sink, 256 * index, None)
            })
        });
        let cost = rig.cost(|| {
            buffers.iter().for_each(|buffer| rig.write(buffer, 0, &[2; 256]));
            rig.submit();
        });
        assert_eq!((cost.library.staged_writes, cost.driver.copy_commands), (25, 1));
        let copy_and_barriers = decided!(cost,
            it @ (Decision::Barrier { .. } | Decision::WritesCopied { .. })
                => matches!(it, Decision::Barrier { .. }));
        assert!(!copy_and_barriers.windows(2).any(|pair| pair == [true, true]), "{cost:#?}");
        assert!(cost.driver.barriers <= 2, "{cost:#?}");
        rig.resume();
        assert_bytes(&rig.read(&sink), &[1; 25 * 256]);
    }
}

#[test]
fn independent_copies_have_no_barrier_between_them_and_a_chain_has_one_for_each_link() {
    let barriers = |pairs: [(usize, usize); 3]| {
        let rig = Rig::like("nvidia", Options::default());
        let buffers = [1, 2, 3, 4].map(|byte| rig.filled(&[byte; 64], COPY));
        rig.wait_idle();
        let cost = rig.cost(|| {
            rig.run(|encoder| {
                pairs.iter().try_for_each(|&(from, to)| {
                    encoder.copy_buffer_to_buffer(&buffers[from], 0, &buffers[to], 0, None)
                })
            })
        });
        assert_eq!(rig.read(&buffers[3]), [1; 64]);
        cost.driver.barriers
    };
    // The first barrier comes after the writes that filled the buffers.
    assert_eq!(barriers([(0, 1), (0, 2), (0, 3)]), 1);
    assert_eq!(barriers([(0, 1), (1, 2), (2, 3)]), 3);
}

#[test]
fn every_gpu_write_to_a_readback_buffer_gets_one_barrier_to_the_host() {
    for rig in every_gpu() {
        let (source, readback) = (rig.filled(&[1; 8], COPY), rig.buffer(8, READBACK));
        rig.wait_idle();
        rig.hold();
        let copy = rig.cost(|| rig.copy(&source, &readback));
        let clear = rig.cost(|| rig.run(|encoder| encoder.clear_buffer(&readback, ..4)));
        let staged_write = rig.cost(|| {
            rig.write(&readback, 0, &[2; 4]);
            rig.submit()
        });
        assert_eq!([copy, clear, staged_write].map(|cost| cost.driver.host_barriers), [1; 3]);
        rig.resume();
        assert_eq!(read_mapped(&readback), [2, 2, 2, 2, 1, 1, 1, 1]);
    }
}

#[test]
fn an_ordinary_buffer_gets_a_host_barrier_only_where_the_cpu_may_overwrite_it() {
    for rig in all_gpus() {
        let buffer = rig.buffer(8, COPY);
        let cost = rig.cost(|| rig.run(|encoder| encoder.clear_buffer(&buffer, ..)));
        assert_eq!(cost.driver.host_barriers, u64::from(rig.device.info().unified_memory));
    }
}

/// Older validation layers do not look across submissions, so this counts.
#[test]
fn a_queued_write_waits_for_an_earlier_submission_only_if_that_uses_its_buffer() {
    let barriers = |written: usize, dropped: bool| {
        let rig = Rig::like("nvidia", Options::default());
        let mut buffers = Vec::from([1, 2, 3].map(|byte| rig.filled(&[byte; 64], COPY)));
        rig.wait_idle();
        rig.hold();
        rig.copy(&buffers[0], &buffers[1]);
        let cost = rig.cost(|| {
            rig.write(&buffers[written], 0, &[4; 64]);
            if dropped {
                buffers.remove(written);
            }
            rig.submit();
        });
        let order = decided!(cost,
            it @ (Decision::Barrier { .. } | Decision::WritesCopied { .. })
                => matches!(it, Decision::Barrier { .. }));
        order.into_iter().take_while(|&is_barrier| is_barrier).count()
    };
    for dropped in [false, true] {
        let [after_read, after_write, unrelated] = [0, 1, 2].map(|index| barriers(index, dropped));
        assert_eq!((after_read, after_write, unrelated), (1, 1, 0));
    }
}
