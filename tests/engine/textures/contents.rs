//! What textures hold, and what their copies leave in buffers.

use ash::vk::Format as F;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use vkstage::*;

use super::model::{Block, Model, Padding, Region};
use super::{describe, tight};
use crate::common::*;

/// Sizes that halve to odd ones, and in the BC formats to parts of a block.
fn shapes(rig: &Rig) -> impl Iterator<Item = (TextureDescriptor<'static>, Block)> {
    let solid = |size, format| describe(size, format).dimension(TextureDimension::D3);
    [
        (describe([13, 7, 1], F::R8_UINT).mip_level_count(4), Block(1, 1)),
        (describe([5, 9, 3], F::R8G8_UNORM).mip_level_count(3), Block(2, 1)),
        (describe([70, 3, 2], F::B8G8R8A8_SRGB).mip_level_count(7), Block(4, 1)),
        (describe([6, 6, 6], F::R32G32B32A32_UINT).mip_level_count(2), Block(16, 1)),
        (solid([3, 5, 11], F::R8_UINT).mip_level_count(4), Block(1, 1)),
        (solid([7, 6, 5], F::R16G16B16A16_UINT).mip_level_count(3), Block(8, 1)),
        (describe([20, 12, 1], F::BC1_RGBA_UNORM_BLOCK).mip_level_count(5), Block(8, 4)),
        (describe([12, 28, 3], F::BC7_UNORM_BLOCK).mip_level_count(4), Block(16, 4)),
        (solid([12, 8, 5], F::BC3_UNORM_BLOCK).mip_level_count(3), Block(16, 4)),
    ]
    .into_iter()
    .filter(|(descriptor, _)| rig.can_copy(descriptor))
}

#[test]
fn a_new_texture_reads_as_zeros_in_memory_that_another_has_used() {
    for rig in all_gpus() {
        for (descriptor, block) in shapes(&rig) {
            for _ in 0..2 {
                let mut model = Model::new(&rig, &descriptor, block);
                model.check_all();
                for mip in 0..descriptor.mip_level_count {
                    model.write(model.whole(mip), Padding::default());
                }
                model.check_all();
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Step {
    action: u8,
    mip: u32,
    /// Where each axis starts and how long it is, before they are fitted in. `None` is all of it.
    spans: [Option<(u32, u32)>; 3],
    padding: Padding,
}

impl Step {
    fn any() -> impl Strategy<Value = Self> {
        let spans = prop::array::uniform3(prop::option::of((0..99u32, 0..99u32)));
        let padding = prop::option::of((0..4u32, 0..300u32, 0..3u32));
        (0..6u8, 0..8u32, spans, padding).prop_map(|(action, mip, spans, padding)| {
            let (blocks_before, bytes_a_row, rows_an_image) = padding.unwrap_or_default();
            Self {
                action,
                mip,
                spans,
                padding: Padding { blocks_before, bytes_a_row, rows_an_image },
            }
        })
    }

    fn take(self, model: &mut Model<'_>, mip_levels: u32) {
        let mut region = model.whole(self.mip % mip_levels);
        for (axis, span) in self.spans.into_iter().enumerate() {
            let Some((start, len)) = span else { continue };
            region.origin[axis] = start % region.size[axis];
            region.size[axis] = 1 + len % (region.size[axis] - region.origin[axis]);
        }
        match self.action {
            0 | 1 => model.write(region, self.padding),
            2 => model.copy_from_buffer(region, self.padding),
            3 => model.check_read(region),
            last => model.check_copy_to_buffer(region, self.padding, last == 4),
        }
    }
}

#[test]
fn random_writes_copies_and_reads_match_the_model() {
    let config = Config { cases: 3, failure_persistence: None, ..Config::default() };
    let mut rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let options = Options::default().idle_timeout(FOREVER);
    for rig in real_and(builtin_layouts(), options).map(Rig::with_its_blocks_made) {
        for (descriptor, block) in shapes(&rig) {
            let seed = TestRng::from_seed(RngAlgorithm::ChaCha, &rng.random::<[u8; 32]>());
            let mut runner = TestRunner::new_with_rng(config.clone(), seed);
            let outcome = runner.run(&prop::collection::vec(Step::any(), 1..16), |steps| {
                let mut model = Model::new(&rig, &descriptor, block);
                steps.iter().for_each(|step| step.take(&mut model, descriptor.mip_level_count));
                model.check_all();
                Ok(())
            });
            outcome.unwrap();
        }
    }
}

#[test]
fn every_format_has_the_block_that_vulkan_gives_it() {
    // Vulkan numbers its formats in runs that share a block.
    let runs = [
        (F::R8_UNORM, F::R8_SRGB, Block(1, 1)),
        (F::R8G8_UNORM, F::R8G8_SRGB, Block(2, 1)),
        (F::R8G8B8A8_UNORM, F::A2B10G10R10_SINT_PACK32, Block(4, 1)),
        (F::R16_UNORM, F::R16_SFLOAT, Block(2, 1)),
        (F::R16G16_UNORM, F::R16G16_SFLOAT, Block(4, 1)),
        (F::R16G16B16A16_UNORM, F::R16G16B16A16_SFLOAT, Block(8, 1)),
        (F::R32_UINT, F::R32_SFLOAT, Block(4, 1)),
        (F::R32G32_UINT, F::R32G32_SFLOAT, Block(8, 1)),
        (F::R32G32B32A32_UINT, F::R32G32B32A32_SFLOAT, Block(16, 1)),
        (F::B10G11R11_UFLOAT_PACK32, F::E5B9G9R9_UFLOAT_PACK32, Block(4, 1)),
        (F::BC1_RGB_UNORM_BLOCK, F::BC1_RGBA_SRGB_BLOCK, Block(8, 4)),
        (F::BC2_UNORM_BLOCK, F::BC3_SRGB_BLOCK, Block(16, 4)),
        (F::BC4_UNORM_BLOCK, F::BC4_SNORM_BLOCK, Block(8, 4)),
        (F::BC5_UNORM_BLOCK, F::BC7_SRGB_BLOCK, Block(16, 4)),
    ];
    let (rig, mut supported) = (Rig::any("nvidia", Options::default()), 0);
    for (first, last, block) in runs {
        for format in (first.as_raw()..=last.as_raw()).map(F::from_raw) {
            let descriptor = describe([8, 8, 1], format);
            if let Err(error) = rig.device.create_texture(&descriptor) {
                assert_eq!(error.kind(), ErrorKind::Unsupported);
                assert!(rig.texture_limit(&descriptor).is_none(), "{error}");
                continue;
            }
            let mut model = Model::new(&rig, &descriptor, block);
            model.write(Region { mip: 0, origin: [1, 0, 0], size: [1, 2, 1] }, Padding::default());
            model.check_all();
            supported += 1;
        }
    }
    // The software drivers have more than WebGPU's 43 colour and 14 BC formats.
    assert!(supported > if is_system_pass() { 43 } else { 60 }, "{supported}");
}

#[test]
fn only_subresources_that_are_partly_written_are_zeroed() {
    let rig = Rig::any("nvidia", Options::default());
    for (format, block) in [(F::R8_UINT, Block(1, 1)), (F::BC4_UNORM_BLOCK, Block(8, 4))] {
        let descriptor = describe([16, 16, 4], format).mip_level_count(2);
        if !rig.can_copy(&descriptor) {
            continue;
        }
        let mut model = Model::new(&rig, &descriptor, block);
        let [width, height, _] = model.whole(0).size;
        let mut zeroed_by_writing = |layer, size| {
            let done = rig.counting(|| {
                model.write(Region { mip: 0, origin: [0, 0, layer], size }, Padding::default());
                rig.wait_idle();
            });
            done.subresources_zeroed
        };
        assert_eq!(zeroed_by_writing(0, [width, height, 1]), 0);
        assert_eq!(zeroed_by_writing(0, [width, height - 1, 3]), 2);
        assert_eq!(zeroed_by_writing(0, [1, 1, 3]), 0);
        assert_eq!(rig.counting(|| model.check_all()).subresources_zeroed, 5);
    }
}

#[test]
fn textures_larger_than_the_staging_cap_go_in_pieces() {
    let large = [
        (describe([301, 203, 3], F::R8G8B8A8_UINT), Block(4, 1)),
        (describe([33, 31, 300], F::R8_UINT).dimension(TextureDimension::D3), Block(1, 1)),
        (describe([1028, 516, 1], F::BC7_UNORM_BLOCK).mip_level_count(2), Block(16, 4)),
        // The widest row that can be staged: seven eighths of the cap.
        (describe([3584, 3, 1], F::R32G32B32A32_UINT), Block(16, 1)),
    ];
    for rig in any_of(builtin_layouts(), Options::default().staging_cap(64 * KIB)) {
        for (descriptor, block) in large.into_iter().filter(|(it, _)| rig.can_copy(it)) {
            let mut model = Model::new(&rig, &descriptor, block);
            let whole = model.whole(0);
            let [width, height, depth] = whole.size;
            let inner = Region { origin: [1, 1, 0], size: [width - 1, height - 1, depth], ..whole };
            let padding = Padding { blocks_before: 1, bytes_a_row: 3, rows_an_image: 2 };
            for (region, padding) in [(inner, padding), (whole, Padding::default())] {
                let done = rig.counting(|| {
                    model.write(region, padding);
                    assert!(rig.device.memory_report().staging().allocated <= 64 * KIB);
                    model.check_all();
                });
                assert!(done.staged_writes > 1 && done.staged_reads > 1, "{done:?}");
            }
        }
    }
}

#[test]
fn gaps_between_rows_are_zero_in_a_new_buffer_and_untouched_in_a_written_one() {
    for rig in all_gpus() {
        let texture = rig.texture([1, 3, 1], F::R32_UINT);
        rig.queue.write_texture(&texture, &[1u32, 2, 3], tight(), [1, 3, 1]).unwrap();
        for (buffer, gap) in [(rig.recycled(768, COPY), 0), (rig.holding(&[9; 192], COPY), 9)] {
            let layout = tight().bytes_per_row(256);
            rig.run(|encoder| encoder.copy_texture_to_buffer(&texture, &buffer, layout, [1, 3, 1]));
            let mut expected = [gap; 192];
            [expected[0], expected[64], expected[128]] = [1, 2, 3];
            assert_eq!(rig.words(&buffer), expected);
        }
    }
}

#[test]
fn one_byte_texels_and_their_neighbours_survive_the_lazy_clear() {
    for rig in all_gpus() {
        let texture = rig.texture([3, 1, 1], F::R8_UINT);
        rig.queue.write_texture(&texture, &[1u8, 2, 3], tight(), [3, 1, 1]).unwrap();
        let buffer = rig.recycled(31, COPY);
        rig.queue.write_buffer(&buffer, 8, &[9u8; 4]).unwrap();
        for offsets in [&[2][..], &[6, 13, 16], &[27]] {
            rig.run(|encoder| {
                offsets.iter().try_for_each(|&at| {
                    encoder.copy_texture_to_buffer(&texture, &buffer, tight().offset(at), [3, 1, 1])
                })
            });
        }
        let expected = [
            0, 0, 1, 2, 3, 0, 1, 2, 3, 9, 9, 9, 0, 1, 2, 3, 1, 2, 3, 0, 0, 0, 0, 0, 0, 0, 0, 1, 2,
            3, 0,
        ];
        assert_eq!(rig.read(&buffer), expected);

        let (new, all) = (rig.recycled(31, COPY), rig.texture([31, 1, 1], F::R8_UINT));
        rig.queue.write_texture(&all, &[0xffu8; 31], tight(), [31, 1, 1]).unwrap();
        rig.run(|encoder| encoder.copy_buffer_to_texture(&new, tight(), &all, [31, 1, 1]));
        assert_eq!(rig.queue.read_texture::<u8>(&all, [31, 1, 1]).unwrap(), [0; 31]);
    }
}

#[test]
fn a_ten_by_ten_image_reads_back_as_400_tight_bytes() {
    for rig in all_gpus() {
        let (texture, pixels) = (rig.texture([10, 10, 1], F::R8G8B8A8_UNORM), pattern(1, 400));
        rig.queue.write_texture(&texture, &pixels, tight(), [10, 10, 1]).unwrap();
        assert_eq!(rig.queue.read_texture::<u8>(&texture, [10, 10, 1]).unwrap(), pixels);
    }
}

#[test]
fn a_texture_write_follows_work_in_flight_and_outlives_its_texture() {
    for rig in all_gpus() {
        let (texture, seen) = (rig.texture([1; 3], F::R32_UINT), rig.buffer(8, COPY));
        rig.hold();
        for (at, word) in [(0, 1u32), (4, 2)] {
            rig.queue.write_texture(&texture, &[word], tight(), [1; 3]).unwrap();
            rig.run(|encoder| {
                encoder.copy_texture_to_buffer(&texture, &seen, tight().offset(at), [1; 3])
            });
        }
        rig.queue.write_texture(&texture, &[3u32], tight(), [1; 3]).unwrap();
        drop(texture);
        rig.device.trim().unwrap();
        rig.resume();
        rig.wait_idle();
        assert_eq!(rig.words(&seen), [1, 2]);
        assert!(rig.device.memory_report().heaps.iter().all(|heap| heap.textures.used == 0));
    }
}
