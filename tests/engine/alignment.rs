//! A descriptor's alignment holds for the offset and the device address, however the buffer is made.

use bytemuck::{bytes_of, cast_slice};
use vkstage::*;

use crate::common::*;
use crate::kit::*;
use crate::support::spirv;

/// Software drivers align an allocation to 4 KiB at most, so the last two need more than an offset.
const ALIGNMENTS: [u64; 5] = [128, 256, 4 * KIB, 64 * KIB, MIB];

fn rigs() -> impl Iterator<Item = Rig> {
    real_and(builtin_layouts(), Options::default().buffer_device_address(true))
}

/// A written, a mapped, an initialised and a loaded buffer, each of which holds `contents`.
fn made_in_each_way(
    rig: &Rig,
    loader: &Loader,
    contents: &[u8],
    alignment: u64,
    dedicated: bool,
) -> [Result<Buffer>; 4] {
    let descriptor = BufferDescriptor::new(contents.len() as u64, DATA)
        .alignment(alignment)
        .dedicated(dedicated);
    let init = BufferInitDescriptor::new(contents, DATA).alignment(alignment).dedicated(dedicated);
    let written = rig.device.create_buffer(&descriptor);
    let mapped = rig.device.create_buffer(&descriptor.mapped_at_creation(true));
    let load = loader.load_buffer(&descriptor, LoadSource::slice(contents.to_vec()));
    [
        written.inspect(|buffer| rig.queue.write_buffer(buffer, 0, contents).unwrap()),
        mapped.inspect(|buffer| {
            buffer.get_mapped_range_mut(..).unwrap().copy_from_slice(contents);
            buffer.unmap().unwrap();
        }),
        rig.device.create_buffer_init(&init),
        load.and_then(|load| load.wait()),
    ]
}

#[track_caller]
fn assert_aligned(buffer: &Buffer, alignment: u64) {
    let (offset, address) = (buffer.raw().unwrap().offset, buffer.device_address().unwrap());
    assert_eq!([offset % alignment, address % alignment], [0, 0], "{offset:#x} and {address:#x}");
}

#[test]
fn a_shader_finds_each_buffers_bytes_at_its_aligned_address() {
    for rig in rigs() {
        let (engine, loader) =
            (Engine::new(&rig.device), rig.device.create_loader(&Default::default()).unwrap());
        let pipeline = engine.pipeline(spirv!("increment_address.comp"), &[]);
        let (bindings, mut made) = (engine.bindings(&pipeline, &[]), Vec::new());
        for (alignment, dedicated) in
            ALIGNMENTS.into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let words = [made.len() as u32, alignment as u32, 7];
            for buffer in made_in_each_way(&rig, &loader, cast_slice(&words), alignment, dedicated)
            {
                assert_aligned(buffer.as_ref().unwrap(), alignment);
                // The neighbour takes the smallest hole, which may be the padding before the buffer.
                made.push((buffer.unwrap(), words, rig.holding(&[u32::MAX; 3], DATA)));
            }
        }
        rig.run(|encoder| {
            made.iter().try_for_each(|(from, _, to)| {
                encoder.use_buffer(from, .., Access::STORAGE_READ)?;
                encoder.use_buffer(to, .., Access::STORAGE_WRITE)?;
                let addresses = [from.device_address()?, to.device_address()?];
                // SAFETY: both buffers are declared, and each has three words.
                unsafe {
                    encoder.record_raw(|it| {
                        pipeline.dispatch(it, &bindings, bytes_of(&addresses), [3, 1, 1])
                    })
                }
            })
        });
        for (buffer, words, neighbour) in &made {
            assert_eq!(rig.words(buffer), words);
            assert_eq!(rig.words(neighbour), words.map(|word| word + 1));
        }
    }
}

#[test]
fn the_padding_before_an_aligned_buffer_is_given_back() {
    for rig in rigs() {
        let _keeps_the_block = rig.buffer(4, DATA);
        let churn = |size| {
            let descriptor = BufferDescriptor::new(size, DATA).alignment(64 * KIB);
            assert_aligned(&rig.device.create_buffer(&descriptor).unwrap(), 64 * KIB);
        };
        let grown = rig.counting(|| (0..1000).for_each(|_| churn(4))).blocks_allocated;
        assert_eq!(grown, 0);
        // A buffer this large has a block to itself.
        churn(6 * MIB);
        rig.device.trim().unwrap();
        assert_eq!(rig.live_allocations(), 1);
        rig.assert_report_agrees();
    }
}

#[test]
fn an_alignment_that_is_no_power_of_two_or_that_no_address_has_is_refused() {
    let rig = Rig::real_with(Options::default().buffer_device_address(true));
    let loader = rig.device.create_loader(&Default::default()).unwrap();
    let cases = [
        (0, ErrorKind::Validation, "alignment 0 is not a power of two"),
        (384, ErrorKind::Validation, "alignment 384 is not a power of two"),
        (1 << 63, ErrorKind::Unsupported, "ask for a smaller alignment"),
    ];
    for (alignment, kind, words) in cases {
        for dedicated in [false, true] {
            for refused in made_in_each_way(&rig, &loader, &[1; 4], alignment, dedicated) {
                let error = refused.unwrap_err();
                assert!(error.kind() == kind && error.to_string().contains(words), "{error}");
            }
        }
    }
}
