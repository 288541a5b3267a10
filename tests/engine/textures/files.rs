//! Textures as files have them: any format that the device has, in sizes that end inside a block.

use ash::vk::Format as F;
use vkstage::*;

use super::{describe, tight};
use crate::common::*;

const SIZE: [u32; 3] = [250, 130, 1];
const LEVELS: u32 = 8;

fn from_file(size: [u32; 3], format: F, levels: u32) -> TextureDescriptor<'static> {
    describe(size, format).mip_level_count(levels).partial_blocks(true)
}

fn rig() -> Rig {
    Rig::real_with(Options::default().idle_timeout(FOREVER)).with_its_blocks_made()
}

/// Bytes for each level of a texture of `SIZE`.
fn chain(format: F) -> Vec<Vec<u8>> {
    let block = TexelBlock::of(format).unwrap();
    let level =
        |level: u32| pattern(level.into(), block.bytes_in(SIZE.map(|side| (side >> level).max(1))));
    (0..LEVELS).map(level).collect()
}

/// Writes each level at its own size, and reads it back.
fn load<'a>(
    rig: &Rig,
    descriptor: &TextureDescriptor<'_>,
    levels: impl Iterator<Item = &'a [u8]>,
) -> Vec<Vec<u8>> {
    let texture = rig.device.create_texture(descriptor).unwrap();
    let place =
        |level| (TexelCopyTextureInfo::new(&texture).mip_level(level), texture.mip_size(level));
    for (level, data) in (0..).zip(levels) {
        rig.queue.write_texture(place(level).0, data, tight(), place(level).1).unwrap();
    }
    let read = |(place, size)| rig.queue.read_texture(place, size).unwrap();
    (0..texture.mip_level_count()).map(place).map(read).collect()
}

#[test]
fn every_format_that_the_device_has_holds_a_whole_mip_chain() {
    let (rig, mut tried) = (rig(), Vec::new());
    for format in (0..200).map(F::from_raw).filter(|&format| TexelBlock::of(format).is_ok()) {
        let descriptor = from_file(SIZE, format, LEVELS);
        if rig.texture_limit(&descriptor).is_none() {
            assert_eq!(kind(rig.device.create_texture(&descriptor)), ErrorKind::Unsupported);
            continue;
        }
        let levels = chain(format);
        assert!(load(&rig, &descriptor, levels.iter().map(Vec::as_slice)) == levels, "{format:?}");
        tried.push(format);
    }
    let expected: &[F] = match &rig.device.info().name {
        name if name.contains("SwiftShader") && !is_system_pass() => &[
            F::ETC2_R8G8B8_SRGB_BLOCK,
            F::EAC_R11_UNORM_BLOCK,
            F::ASTC_10X6_UNORM_BLOCK,
            F::R8_SRGB,
        ],
        _ => &[F::R5G6B5_UNORM_PACK16, F::A8B8G8R8_SRGB_PACK32],
    };
    assert!(expected.iter().all(|format| tried.contains(format)), "{tried:?}");
}

#[test]
fn only_the_edge_of_a_level_can_be_inside_a_block_and_only_if_asked() {
    let (rig, descriptor) = (rig(), from_file(SIZE, F::BC1_RGB_UNORM_BLOCK, LEVELS));
    let error = rig.device.create_texture(&descriptor.partial_blocks(false)).unwrap_err();
    assert!(
        error.kind() == ErrorKind::Validation && error.to_string().contains("set partial_blocks"),
        "{error}"
    );
    if !rig.can_copy(&descriptor) {
        return;
    }
    let texture = rig.device.create_texture(&descriptor).unwrap();
    assert_eq!(
        [1, 6, 7, 99].map(|level| texture.mip_size(level)),
        [[125, 65, 1], [3, 2, 1], [1; 3], [1; 3]]
    );
    for (level, origin, size, blocks) in [
        (0, [248, 128, 0], [2, 2, 1], Some(1)),
        (0, [244, 128, 0], [8, 4, 1], Some(2)),
        (0, [248, 128, 0], [1, 2, 1], None),
        (0, [249, 128, 0], [1, 2, 1], None),
        (0, [248, 128, 0], [3, 2, 1], None),
        (0, [0, 0, 0], [2, 2, 1], None),
        (6, [0, 0, 0], [3, 2, 1], Some(1)),
        (8, [0, 0, 0], [1, 1, 1], None),
    ] {
        let place = TexelCopyTextureInfo::new(&texture).mip_level(level).origin(origin);
        let read = rig.queue.read_texture::<u64>(place, size).map_err(|error| error.kind());
        let expected = blocks.map(|count| vec![0; count]).ok_or(ErrorKind::Validation);
        assert_eq!(read, expected, "{level} {origin:?} {size:?}");
    }
}

fn write_ktx2(format: ktx2::Format, levels: &[Vec<u8>]) -> Vec<u8> {
    let (basic, type_size) = ktx2::dfd::Basic::from_format(format).unwrap();
    let block = ktx2::dfd::Block::Basic(basic).to_vec();
    let description = [&(4 + block.len() as u32).to_le_bytes()[..], &block].concat();
    let start = ktx2::Header::LENGTH + levels.len() * ktx2::LevelIndex::LENGTH;
    let mut file = [vec![0; start], description.clone()].concat();

    // The smallest level comes first in the file, and last in its index.
    for (level, data) in levels.iter().enumerate().rev() {
        file.resize(file.len().next_multiple_of(16), 0);
        let (byte_offset, byte_length) = (file.len() as u64, data.len() as u64);
        let entry =
            ktx2::LevelIndex { byte_offset, byte_length, uncompressed_byte_length: byte_length };
        put(
            &mut file,
            (ktx2::Header::LENGTH + level * ktx2::LevelIndex::LENGTH) as u64,
            &entry.as_bytes(),
        );
        file.extend(data);
    }
    let header = ktx2::Header {
        format: Some(format),
        type_size,
        pixel_width: SIZE[0],
        pixel_height: SIZE[1],
        pixel_depth: 0,
        layer_count: 0,
        face_count: 1,
        level_count: LEVELS,
        supercompression_scheme: None,
        index: ktx2::Index {
            dfd_byte_offset: start as u32,
            dfd_byte_length: description.len() as u32,
            kvd_byte_offset: 0,
            kvd_byte_length: 0,
            sgd_byte_offset: 0,
            sgd_byte_length: 0,
        },
    };
    put(&mut file, 0, &header.as_bytes());
    file
}

fn write_dds(levels: &[Vec<u8>]) -> Vec<u8> {
    let mut dds = ddsfile::Dds::new_dxgi(ddsfile::NewDxgiParams {
        width: SIZE[0],
        height: SIZE[1],
        depth: None,
        format: ddsfile::DxgiFormat::BC7_UNorm,
        mipmap_levels: Some(LEVELS),
        array_layers: None,
        caps2: None,
        is_cubemap: false,
        resource_dimension: ddsfile::D3D10ResourceDimension::Texture2D,
        alpha_mode: ddsfile::AlphaMode::Straight,
    })
    .unwrap();
    dds.data = levels.concat();
    let mut file = Vec::new();
    dds.write(&mut file).unwrap();
    file
}

#[test]
fn ktx2_and_dds_files_load_as_their_crates_give_them() {
    let (rig, format) = (rig(), F::BC7_UNORM_BLOCK);
    let levels = chain(format);
    if !rig.can_copy(&from_file(SIZE, format, LEVELS)) {
        return;
    }

    let ktx = ktx2::Reader::new(write_ktx2(ktx2::Format::BC7_UNORM_BLOCK, &levels)).unwrap();
    let header = ktx.header();
    let size =
        [header.pixel_width, header.pixel_height, header.layer_count.max(1) * header.face_count];
    let descriptor =
        from_file(size, F::from_raw(header.format.unwrap().value() as i32), header.level_count);
    assert!(load(&rig, &descriptor, ktx.levels().map(|level| level.data)) == levels);

    // A DDS file has its levels end to end, so the block says where each starts.
    let dds = ddsfile::Dds::read(&write_dds(&levels)[..]).unwrap();
    assert_eq!(dds.get_dxgi_format(), Some(ddsfile::DxgiFormat::BC7_UNorm));
    let (size, mut rest) = ([dds.get_width(), dds.get_height(), 1], &dds.data[..]);
    let next = |level: u32| {
        let bytes =
            TexelBlock::of(format).unwrap().bytes_in(size.map(|side| (side >> level).max(1)));
        rest.split_off(..bytes as usize).unwrap()
    };
    let count = dds.get_num_mipmap_levels();
    assert!(load(&rig, &from_file(size, format, count), (0..count).map(next)) == levels);
}
