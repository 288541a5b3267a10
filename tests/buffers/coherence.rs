//! Flush and invalidate. On the emulator a missing one gives wrong bytes.

use vkstage::ash::vk::MemoryPropertyFlags as Flags;
use vkstage::*;

use crate::common::*;
use crate::support::*;

/// In the system pass the device, whose own memory may or may not need flushing.
fn non_coherent_gpus() -> impl Iterator<Item = Rig> {
    any_of(std::iter::once(layout("mali")).chain(non_coherent_layouts()), Options::default())
}

#[test]
fn readback_prefers_cached_memory_to_coherent_and_invalidates_it_each_time() {
    for rig in non_coherent_gpus() {
        if !rig.is_cached(Purpose::MappableBuffer)
            || rig.flags_for(Purpose::MappableBuffer).contains(Flags::HOST_COHERENT)
        {
            leave_out_of_system_pass("cached memory that is not coherent");
        }
        let readback = rig.buffer(100, READBACK);
        for round in 0..3 {
            let data = pattern(round, 100);
            rig.copy(&rig.filled(&data, COPY), &readback);
            let cost = rig.cost(|| assert_bytes(&read_mapped(&readback), &data));
            assert_eq!((cost.map_routes(), cost.driver.invalidates), (vec![MapRoute::InPlace], 1));
        }
        let unchanged = rig.cost(|| read_mapped(&readback));
        assert_eq!(unchanged.driver.invalidates, 0);
    }
}

#[test]
fn what_the_cpu_writes_by_any_path_is_flushed_before_the_gpu_reads_it() {
    for rig in non_coherent_gpus() {
        let data = pattern(1, 200);
        let (mapped, upload) = (rig.mapped(200, COPY), rig.mapped(200, UPLOAD));
        fill_and_unmap(&mapped, 0, &data);
        fill_and_unmap(&upload, 0, &data);
        let [written, generated, encoded] = [(); 3].map(|()| rig.buffer(200, COPY));
        rig.write(&written, 0, &data);
        rig.queue.write_buffer_with(&generated, .., |writer| writer.write(&data)).unwrap();
        rig.run(|encoder| encoder.write_buffer(&encoded, 0, &data));
        for buffer in [mapped, upload, written, generated, encoded] {
            assert_bytes(&rig.read_on_gpu(&buffer), &data);
        }
    }
}

#[test]
fn the_cpu_can_write_one_small_buffer_while_the_gpu_writes_its_neighbour() {
    for rig in non_coherent_gpus() {
        for gpu_is_first in [true, false] {
            let [by_gpu, by_cpu] = [(); 2].map(|()| rig.buffer(8, READBACK));
            assert_eq!(by_gpu.raw().unwrap().buffer, by_cpu.raw().unwrap().buffer);
            rig.hold();
            rig.copy(&rig.filled(&[1; 8], COPY), &by_gpu);
            assert_eq!(rig.cost(|| rig.write(&by_cpu, 0, &[2; 8])).library.direct_writes, 1);
            rig.resume();
            // A flush could undo the GPU's write, and an invalidate could undo the CPU's.
            if gpu_is_first {
                rig.submit();
            }
            assert_eq!([read_mapped(&by_gpu), read_mapped(&by_cpu)], [[1; 8], [2; 8]]);
        }
    }
}

#[test]
fn a_direct_write_keeps_what_the_gpu_wrote_in_the_same_atom() {
    for rig in non_coherent_gpus() {
        let (buffer, other) = (rig.buffer(16, READBACK), rig.buffer(4, COPY));
        rig.copy(&rig.filled(&[1; 16], COPY), &buffer).wait().unwrap();
        assert_eq!(rig.cost(|| rig.write(&buffer, 4, &[2; 4])).library.direct_writes, 1);
        rig.run(|encoder| {
            encoder.clear_buffer(&other, ..)?;
            encoder.clear_buffer(&buffer, 12..)
        });
        assert_eq!(read_mapped(&buffer), zeros_with(16, &[(0, &[1; 12]), (4, &[2; 4])]));
    }
}

#[test]
fn adjacent_writes_share_one_flush() {
    for rig in non_coherent_layouts().map(open) {
        let buffer = rig.buffer(64_000, COPY);
        let cost = rig.cost(|| {
            (0..1000).for_each(|index| rig.write(&buffer, 64 * index, &[1; 64]));
            rig.submit();
        });
        assert_eq!(cost.driver.flushes, 1);
    }
}

#[test]
fn coherent_memory_is_never_flushed_or_invalidated() {
    for rig in
        any_of(["nvidia", "amd-rebar", "amd-apu", "intel", "apple"].map(layout), Options::default())
    {
        let purposes = [Purpose::Buffer, Purpose::BufferMappedAtCreation, Purpose::MappableBuffer];
        let must_flush =
            |it: Flags| it.contains(Flags::HOST_VISIBLE) && !it.contains(Flags::HOST_COHERENT);
        if purposes.into_iter().any(|purpose| must_flush(rig.flags_for(purpose))) {
            leave_out_of_system_pass("coherent memory");
        }
        let cost = rig.cost(|| rig.read_on_gpu(&rig.filled(&[1; 64], COPY)));
        assert_eq!((cost.driver.flushes, cost.driver.invalidates), (0, 0));
    }
}
