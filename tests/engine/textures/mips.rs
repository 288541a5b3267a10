//! Mip levels that the GPU fills, and textures that are always in use.

use ash::vk::{self, Format as F, ImageLayout};
use vkstage::*;

use super::{COPYABLE, describe, tight};
use crate::common::*;
use crate::kit::*;
use crate::support::{SAMPLED, STORAGE, spirv};

fn level(texture: &Texture, mip_level: u32) -> TexelCopyTextureInfo<'_> {
    TexelCopyTextureInfo::new(texture).mip_level(mip_level)
}

fn read<T: bytemuck::Pod>(rig: &Rig, texture: &Texture, mip_level: u32) -> Vec<T> {
    rig.queue.read_texture(level(texture, mip_level), texture.mip_size(mip_level)).unwrap()
}

#[test]
fn each_level_is_the_mean_of_the_last_with_no_clear_and_one_barrier_for_all() {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default()) {
        // Texel x of layer z is 16 x + z.
        let ramp = |width: u32, layers: u32| {
            let (size, levels) = ([width, 2, layers], width.ilog2() + 1);
            let texture = rig
                .device
                .create_texture(&describe(size, F::R8_UNORM).mip_level_count(levels))
                .unwrap();
            let texels = (0..layers * 2 * width).map(|i| (i % width * 16 + i / (2 * width)) as u8);
            rig.queue.write_texture(&texture, &Vec::from_iter(texels), tight(), size).unwrap();
            texture
        };
        let textures = [ramp(8, 2), ramp(8, 1), ramp(4, 1), ramp(2, 1)];
        let cost = rig.counting(|| drop(rig.run(|encoder| encoder.generate_mipmaps(&textures))));
        assert_eq!((cost.subresources_zeroed, cost.barriers), (0, 5));
        for (mip_level, expected) in
            [(1, &[8u8, 40, 72, 104, 9, 41, 73, 105][..]), (2, &[24, 88, 25, 89]), (3, &[56, 57])]
        {
            assert_eq!(read::<u8>(&rig, &textures[0], mip_level), expected);
        }
        assert_eq!([read::<u8>(&rig, &textures[2], 2), read(&rig, &textures[3], 1)], [[24], [8]]);
    }
}

#[test]
fn odd_sizes_depth_whole_numbers_and_blank_textures_get_mips_too() {
    let rig = Rig::any("intel", Options::default());
    for (dimension, word) in
        [(TextureDimension::D2, 9u32), (TextureDimension::D3, 9), (TextureDimension::D2, 0)]
    {
        let descriptor = describe([7, 3, 5], F::R32_UINT).dimension(dimension).mip_level_count(3);
        let texture = rig.device.create_texture(&descriptor).unwrap();
        if word != 0 {
            rig.queue.write_texture(&texture, &[word; 105], tight(), [7, 3, 5]).unwrap();
        }
        rig.run(|encoder| encoder.generate_mipmaps([&texture, &texture]));
        let layers = if dimension == TextureDimension::D2 { 5 } else { 1 };
        assert_eq!(read::<u32>(&rig, &texture, 2), vec![word; layers]);
    }
}

#[test]
fn a_refused_texture_leaves_the_others_alone() {
    let rig = Rig::real();
    let create =
        |format, usage| TextureDescriptor::new([4, 4, 1], format, usage).mip_level_count(2);
    let good = rig.device.create_texture(&create(F::R8_UNORM, COPYABLE)).unwrap();
    for (descriptor, expected) in [
        (create(F::R8_UNORM, TextureUsage::COPY_DST), ErrorKind::Validation),
        (create(F::BC1_RGB_UNORM_BLOCK, COPYABLE), ErrorKind::Unsupported),
    ] {
        if rig.can_copy(&descriptor) {
            let (bad, mut encoder) = (
                rig.device.create_texture(&descriptor).unwrap(),
                rig.device.create_command_encoder(),
            );
            assert_eq!(kind(encoder.generate_mipmaps([&good, &bad])), expected);
            let cost = rig.counting(|| drop(rig.queue.submit([encoder.finish().unwrap()])));
            assert_eq!(cost.submits, 0);
        }
    }
}

#[test]
fn levels_that_raw_commands_overwrite_are_not_cleared_and_the_others_are() {
    let rig = Rig::any("nvidia", Options::default());
    let texture =
        rig.device.create_texture(&describe([4, 4, 1], F::R32_UINT).mip_level_count(3)).unwrap();
    let (value, levels) = (
        vk::ClearColorValue { uint32: [6; 4] },
        first_subresource().base_mip_level(1).level_count(2),
    );
    let overwrite = |encoder: &mut CommandEncoder| {
        // SAFETY: the clear covers those levels, and the refused access is not declared.
        unsafe {
            let past =
                encoder.use_texture(&texture, TextureAccess::TRANSFER_WRITE.overwriting(1..=3));
            assert_eq!(kind(past), ErrorKind::Validation);
            let image =
                encoder.use_texture(&texture, TextureAccess::TRANSFER_WRITE.overwriting(1..))?;
            let (vk, layout) = (&rig.device.raw().device, ImageLayout::TRANSFER_DST_OPTIMAL);
            encoder.record_raw(|it| vk.cmd_clear_color_image(it, image, layout, &value, &[levels]))
        }
    };
    assert_eq!(rig.counting(|| drop(rig.run(overwrite))).subresources_zeroed, 1);
    assert_eq!(
        [0, 1, 2].map(|it| read::<u32>(&rig, &texture, it)),
        [vec![0; 16], vec![6; 4], vec![6]]
    );
}

#[test]
fn an_overwrite_that_no_commands_follow_shows_no_old_bytes() {
    let rig = Rig::any("nvidia", Options::default());
    let texture = rig.texture([1; 3], F::R32_UINT);
    // SAFETY: this stands for commands that could not be recorded.
    let access = unsafe { TextureAccess::TRANSFER_WRITE.overwriting(..) };
    rig.run(|encoder| encoder.use_texture(&texture, access).map(drop));
    assert_eq!(read::<u32>(&rig, &texture, 0), [0]);
}

/// A texture of one texel, and a command buffer that puts that plus 1 in `seen`, with no declaration.
fn sampled(engine: &Engine, seen: RawBuffer) -> (Texture, impl Fn(vk::CommandBuffer) + use<>) {
    let descriptor =
        TextureDescriptor::new([1; 3], F::R32_UINT, COPYABLE | TextureUsage::TEXTURE_BINDING);
    let texture = engine.device.create_texture(&descriptor).unwrap();
    let pipeline = engine.pipeline(spirv!("increment_texture.comp"), &[STORAGE, SAMPLED]);
    let bindings = engine.bindings(&pipeline, &[seen]);
    // SAFETY: the set is new, and the engine keeps the view.
    unsafe { bindings.set_image(1, engine.view(&texture)) };
    // SAFETY: callers declare the buffer, and have the texture always in use.
    (texture, move |commands| unsafe { pipeline.dispatch(commands, &bindings, &[], [1; 3]) })
}

#[test]
fn a_texture_that_is_always_in_use_returns_to_its_layout() {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default()) {
        let (engine, seen) = (Engine::new(&rig.device), rig.buffer(4, DATA));
        let (texture, sample) = sampled(&engine, seen.use_always(Access::STORAGE_WRITE).unwrap());
        texture.use_always(TextureAccess::SAMPLED).unwrap();
        let engine_sees = || {
            assert_eq!(texture.layout(), ImageLayout::SHADER_READ_ONLY_OPTIMAL);
            // SAFETY: both are always in use.
            unsafe { engine.run(&sample) };
            rig.words(&seen)[0] - 1
        };
        assert_eq!(engine_sees(), 0);
        rig.queue.write_texture(&texture, &[1u32], tight(), [1; 3]).unwrap();
        assert_eq!(rig.counting(|| drop(rig.queue.submit([]))).barriers, 2);
        assert_eq!(engine_sees(), 1);
        assert_eq!((read::<u32>(&rig, &texture, 0)[0], engine_sees()), (1, 1));

        // Between a write and raw commands that do not declare it, in one submit.
        rig.run(|encoder| {
            encoder.write_texture(&texture, &[2u32], tight(), [1; 3])?;
            // SAFETY: both are always in use.
            unsafe { encoder.record_raw(&sample) }
        });
        assert_eq!(rig.words(&seen), [3]);

        // After the engine's own submit has had it in another.
        let mut uses = rig.device.create_command_encoder();
        uses.use_texture(&texture, TextureAccess::TRANSFER_READ).unwrap();
        let layout = rig.queue.submit_raw(uses, |_| texture.layout()).unwrap();
        assert_eq!((layout, engine_sees()), (ImageLayout::TRANSFER_SRC_OPTIMAL, 2));

        // A second declaration replaces the first, even for a texture that is out of its layout.
        rig.queue.write_texture(&texture, &[3u32], tight(), [1; 3]).unwrap();
        texture.use_always(TextureAccess::TRANSFER_READ).unwrap();
        assert_eq!(texture.layout(), ImageLayout::TRANSFER_SRC_OPTIMAL);
        drop(sample);
    }
}

#[test]
fn many_are_declared_with_one_submit_and_outlive_the_engines_work() {
    let rig = Rig::on("nvidia");
    let descriptor =
        TextureDescriptor::new([1; 3], F::R32_UINT, COPYABLE | TextureUsage::TEXTURE_BINDING);
    let textures = [0; 20].map(|_| rig.device.create_texture(&descriptor).unwrap());
    let declare = |encoder: &mut CommandEncoder| {
        encoder.use_texture_always(&textures[0], TextureAccess::TRANSFER_READ)?;
        // SAFETY: it is refused.
        let moving = unsafe { TextureAccess::SAMPLED.ending_in(ImageLayout::GENERAL) };
        assert_eq!(kind(encoder.use_texture_always(&textures[0], moving)), ErrorKind::Validation);
        textures
            .iter()
            .try_for_each(|it| encoder.use_texture_always(it, TextureAccess::SAMPLED).map(drop))
    };
    let cost = rig.counting(|| rig.run(declare).wait().unwrap());
    assert_eq!((cost.submits, cost.barriers, cost.subresources_zeroed), (1, 2, 20));
    assert!(textures.iter().all(|it| it.layout() == ImageLayout::SHADER_READ_ONLY_OPTIMAL));

    let images = || rig.emulator().leaks().iter().filter(|it| it.starts_with("IMAGE ")).count();
    let engine = Engine::new(&rig.device);
    rig.hold();
    // SAFETY: an empty submit is always valid.
    unsafe { engine.submit(vk::SubmitInfo::default()) };
    drop(textures);
    rig.queue.submit([]).unwrap();
    rig.device.poll().unwrap();
    assert_eq!(images(), 20);
    rig.resume();
    rig.device.poll().unwrap();
    assert_eq!(images(), 0);
}
