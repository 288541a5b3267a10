//! Each of WebGPU's rules for textures and texel copies, from both sides of its edge.

use ash::vk::Format as F;
use vkstage::ErrorKind::{Operation, Unsupported, Validation};
use vkstage::*;

use super::{describe, tight};
use crate::common::*;

/// A copy between a texture and `len` bytes.
#[derive(Clone, Copy, Debug)]
struct Case<'a> {
    place: TexelCopyTextureInfo<'a>,
    size: [u32; 3],
    layout: TexelCopyBufferLayout,
    len: u64,
}

impl<'a> Case<'a> {
    fn new(place: impl Into<TexelCopyTextureInfo<'a>>, size: [u32; 3]) -> Self {
        Self { place: place.into(), size, layout: rows(256, 16), len: 64 * KIB }
    }

    fn layout(self, layout: TexelCopyBufferLayout) -> Self {
        Self { layout, ..self }
    }

    /// Whether a copy each way takes it, and whether `write_texture` does. Accepted ones are run.
    #[track_caller]
    fn verdict(self, rig: &Rig) -> (bool, bool) {
        let Self { place, size, layout, len } = self;
        let (buffer, mut encoder) = (rig.buffer(len, COPY), rig.device.create_command_encoder());
        let into = is_valid(encoder.copy_buffer_to_texture(&buffer, layout, place, size));
        let out = is_valid(encoder.copy_texture_to_buffer(place, &buffer, layout, size));
        assert_eq!(into, out, "{self:?}");
        let written = is_valid(rig.queue.write_texture(place, &pattern(1, len), layout, size));
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        (into, written)
    }
}

const ALL_ACCEPT: (bool, bool) = (true, true);
const ALL_REFUSE: (bool, bool) = (false, false);
const ONLY_WRITE_ACCEPTS: (bool, bool) = (false, true);

#[track_caller]
fn is_valid<T>(result: Result<T>) -> bool {
    result.inspect_err(|error| assert_eq!(error.kind(), Validation, "{error}")).is_ok()
}

fn if_copyable(rig: &Rig, descriptor: TextureDescriptor<'_>) -> Option<Texture> {
    rig.can_copy(&descriptor).then(|| rig.device.create_texture(&descriptor).unwrap())
}

fn rows(bytes_per_row: u32, rows_per_image: u32) -> TexelCopyBufferLayout {
    tight().bytes_per_row(bytes_per_row).rows_per_image(rows_per_image)
}

#[test]
fn the_box_is_whole_blocks_within_its_mip_level() {
    let rig = Rig::real_with(Options::default().idle_timeout(FOREVER)).with_its_blocks_made();
    let create =
        |descriptor: TextureDescriptor<'_>| if_copyable(&rig, descriptor.mip_level_count(3));
    let array = create(describe([13, 7, 4], F::R8_UINT));
    let solid = create(describe([13, 7, 4], F::R8_UINT).dimension(TextureDimension::D3));
    let blocks = create(describe([20, 12, 1], F::BC1_RGBA_UNORM_BLOCK));
    let cases = [
        (&array, 0, [12, 6, 3], [1, 1, 1], true),
        (&array, 0, [12, 6, 3], [2, 1, 1], false),
        (&array, 0, [12, 6, 3], [1, 2, 1], false),
        (&array, 0, [12, 6, 3], [1, 1, 2], false),
        (&array, 0, [u32::MAX, 0, 0], [1, 1, 1], false),
        (&array, 0, [0, 0, 1], [1, 1, u32::MAX], false),
        // Layers do not shrink with the mip level, and depth does.
        (&array, 2, [0, 0, 0], [3, 1, 4], true),
        (&array, 2, [0, 0, 0], [4, 1, 4], false),
        (&array, 3, [0, 0, 0], [1, 1, 1], false),
        (&array, u32::MAX, [0, 0, 0], [0, 0, 0], false),
        (&solid, 1, [0, 0, 0], [6, 3, 2], true),
        (&solid, 1, [0, 0, 0], [6, 3, 3], false),
        // An empty box is checked like any other.
        (&array, 0, [13, 7, 4], [0, 0, 0], true),
        (&array, 0, [0, 0, 0], [0, 7, 4], true),
        (&array, 0, [0, 0, 0], [13, 0, 4], true),
        (&array, 0, [0, 0, 0], [13, 7, 0], true),
        (&array, 0, [14, 0, 0], [0, 0, 0], false),
        (&blocks, 0, [4, 8, 0], [16, 4, 1], true),
        (&blocks, 0, [2, 0, 0], [4, 4, 1], false),
        (&blocks, 0, [0, 2, 0], [4, 4, 1], false),
        (&blocks, 0, [0, 0, 0], [2, 4, 1], false),
        (&blocks, 0, [0, 0, 0], [4, 2, 1], false),
        // This level is 5 x 3 texels, which copies round up to whole blocks.
        (&blocks, 2, [0, 0, 0], [8, 4, 1], true),
        (&blocks, 2, [4, 0, 0], [4, 4, 1], true),
        (&blocks, 2, [0, 0, 0], [5, 3, 1], false),
        (&blocks, 2, [0, 0, 0], [12, 4, 1], false),
    ];
    for (texture, mip, origin, size, valid) in cases {
        let Some(texture) = texture else { continue };
        let case =
            Case::new(TexelCopyTextureInfo::new(texture).mip_level(mip).origin(origin), size);
        assert_eq!(case.verdict(&rig), (valid, valid), "{case:?}");
        assert_eq!(is_valid(rig.queue.read_texture::<u8>(case.place, size)), valid, "{case:?}");
    }
}

#[test]
fn pitches_and_offsets_are_aligned_for_buffers_and_free_for_slices() {
    let rig = Rig::real();
    let texels = Some(rig.texture([65, 4, 2], F::R32_UINT));
    let blocks = if_copyable(&rig, describe([8, 8, 2], F::BC7_UNORM_BLOCK));
    let cases = [
        (&texels, [64, 4, 2], rows(256, 4), ALL_ACCEPT),
        (&texels, [65, 4, 2], rows(256, 4), ALL_REFUSE),
        (&texels, [65, 1, 1], rows(256, 4), ALL_REFUSE),
        (&texels, [64, 4, 2], rows(256, 3), ALL_REFUSE),
        (&texels, [64, 4, 1], rows(256, 3), ALL_REFUSE),
        (&texels, [1, 1, 1], rows(0, 1), ALL_REFUSE),
        (&texels, [0, 0, 2], rows(0, 0), ALL_ACCEPT),
        (&texels, [1, 2, 1], rows(128, 2), ONLY_WRITE_ACCEPTS),
        (&texels, [1, 1, 1], rows(257, 1), ONLY_WRITE_ACCEPTS),
        (&texels, [1, 1, 1], tight().offset(4), ALL_ACCEPT),
        (&texels, [1, 1, 1], tight().offset(2), ONLY_WRITE_ACCEPTS),
        (&blocks, [4, 4, 1], tight().offset(16), ALL_ACCEPT),
        (&blocks, [4, 4, 1], tight().offset(8), ONLY_WRITE_ACCEPTS),
        // Rows are rows of blocks.
        (&blocks, [8, 8, 2], rows(256, 2), ALL_ACCEPT),
        (&blocks, [8, 8, 2], rows(256, 1), ALL_REFUSE),
        // A pitch that is never stepped over can be left out, or be huge.
        (&texels, [65, 1, 1], tight(), ALL_ACCEPT),
        (&texels, [1, 4, 1], tight().bytes_per_row(256), ALL_ACCEPT),
        (&texels, [1, 1, 1], rows(u32::MAX - 255, u32::MAX), ALL_ACCEPT),
        (&texels, [1, 4, 2], rows(u32::MAX - 255, u32::MAX), ALL_REFUSE),
        // WebGPU's writeTexture refuses these too. Here a missing pitch means tight.
        (&texels, [1, 2, 1], tight(), ONLY_WRITE_ACCEPTS),
        (&texels, [1, 1, 2], tight().rows_per_image(1), ONLY_WRITE_ACCEPTS),
        (&texels, [1, 1, 2], tight().bytes_per_row(256), ONLY_WRITE_ACCEPTS),
    ];
    for (texture, size, layout, verdict) in cases {
        let Some(texture) = texture else { continue };
        let case = Case::new(texture, size).layout(layout);
        assert_eq!(case.verdict(&rig), verdict, "{case:?}");
    }
}

#[test]
fn the_data_must_reach_the_end_of_the_last_row_and_no_further() {
    let rig = Rig::real();
    let texture = rig.texture([4, 4, 3], F::R8_UINT);
    let layout = rows(256, 5).offset(3);
    let needs = [
        ([3, 1, 1], 3 + 3),
        ([3, 4, 1], 3 + 3 * 256 + 3),
        ([3, 4, 3], 3 + 2 * 5 * 256 + 3 * 256 + 3),
        // Empty boxes still count the pitches that they step over.
        ([0, 4, 1], 3 + 3 * 256),
        ([3, 0, 3], 3 + 2 * 5 * 256),
        ([3, 4, 0], 3),
    ];
    for (size, needed) in needs {
        let with = |len| Case { len, ..Case::new(&texture, size).layout(layout) }.verdict(&rig);
        assert_eq!([with(needed), with(needed - 1)], [ALL_ACCEPT, ALL_REFUSE], "{size:?}");
    }
    let overflowing = Case::new(&texture, [1; 3]).layout(tight().offset(u64::MAX));
    assert_eq!(overflowing.verdict(&rig), ALL_REFUSE);
}

#[test]
fn each_direction_needs_its_usages_and_its_own_device() {
    let (rig, other) = (Rig::real(), Rig::real());
    let texture = |rig: &Rig, usage| {
        rig.device.create_texture(&TextureDescriptor::new([1; 3], F::R32_UINT, usage)).unwrap()
    };
    let verdicts = |texture: Texture, buffer: Buffer| {
        let mut encoder = rig.device.create_command_encoder();
        [
            is_valid(encoder.copy_buffer_to_texture(&buffer, tight(), &texture, [1; 3])),
            is_valid(rig.queue.write_texture(&texture, &[1u32], tight(), [1; 3])),
            is_valid(encoder.copy_texture_to_buffer(&texture, &buffer, tight(), [1; 3])),
            is_valid(rig.queue.read_texture::<u32>(&texture, [1; 3])),
        ]
    };
    let (source, destination) = (TextureUsage::COPY_SRC, TextureUsage::COPY_DST);
    let both = || texture(&rig, source | destination);
    assert_eq!(
        verdicts(texture(&rig, destination), rig.buffer(4, COPY)),
        [true, true, false, false]
    );
    assert_eq!(verdicts(texture(&rig, source), rig.buffer(4, COPY)), [false, false, true, true]);
    assert_eq!(verdicts(both(), rig.buffer(4, Usage::COPY_SRC)), [true, true, false, true]);
    assert_eq!(verdicts(both(), rig.buffer(4, Usage::COPY_DST)), [false, true, true, true]);
    assert_eq!(verdicts(both(), other.buffer(4, COPY)), [false, true, false, true]);
    assert_eq!(verdicts(texture(&other, source | destination), rig.buffer(4, COPY)), [false; 4]);
}

#[test]
fn the_queue_refuses_a_destroyed_texture_or_a_mapped_buffer_even_in_an_empty_copy() {
    let rig = Rig::real();
    let (alive, destroyed) = (rig.texture([1; 3], F::R32_UINT), rig.texture([1; 3], F::R32_UINT));
    destroyed.destroy();
    for size in [[1; 3], [0; 3]] {
        for (texture, buffer) in [(&destroyed, rig.buffer(4, COPY)), (&alive, rig.mapped(4, COPY))]
        {
            let mut encoder = rig.device.create_command_encoder();
            encoder.copy_texture_to_buffer(texture, &buffer, tight(), size).unwrap();
            assert_eq!(kind(rig.queue.submit([encoder.finish().unwrap()])), Validation);
        }
        assert_eq!(kind(rig.queue.write_texture(&destroyed, &[1u32], tight(), size)), Validation);
        assert_eq!(kind(rig.queue.read_texture::<u32>(&destroyed, size)), Validation);
    }
    assert_eq!(kind(destroyed.raw()), Validation);
    assert_eq!(kind(rig.queue.read_texture::<u64>(&alive, [1; 3])), Operation);
}

#[test]
fn a_descriptor_is_checked() {
    let rig = Rig::real();
    let plain = |size| describe(size, F::R8_UINT);
    let solid = |size| plain(size).dimension(TextureDimension::D3);
    let [widest, ..] = rig.texture_limit(&plain([1; 3])).unwrap();
    let with_usage = |format, usage| TextureDescriptor::new([4, 4, 1], format, usage);
    let cases = [
        (plain([0, 1, 1]), Some(Validation)),
        (plain([1, 1, 0]), Some(Validation)),
        (plain([widest + 1, 1, 1]), Some(Validation)),
        (plain([u32::MAX; 3]), Some(Validation)),
        (plain([1, 1, 1]).mip_level_count(0), Some(Validation)),
        (plain([15, 1, 64]).mip_level_count(4), None),
        (plain([15, 1, 64]).mip_level_count(5), Some(Validation)),
        (solid([15, 1, 64]).mip_level_count(7), None),
        (solid([15, 1, 64]).mip_level_count(8), Some(Validation)),
        (describe([4, 6, 1], F::BC1_RGBA_UNORM_BLOCK), Some(Validation)),
        (with_usage(F::R8_UINT, TextureUsage::empty()), Some(Validation)),
        (with_usage(F::R8_UINT, TextureUsage::from_bits_retain(0x8000)), Some(Validation)),
        (with_usage(F::BC7_UNORM_BLOCK, TextureUsage::RENDER_ATTACHMENT), Some(Unsupported)),
        (describe([1; 3], F::D32_SFLOAT), Some(Unsupported)),
        (describe([1; 3], F::UNDEFINED), Some(Unsupported)),
    ];
    for (descriptor, expected) in cases {
        let refusal = rig.device.create_texture(&descriptor).err().map(|error| error.kind());
        assert_eq!(refusal, expected, "{descriptor:?}");
    }
}
