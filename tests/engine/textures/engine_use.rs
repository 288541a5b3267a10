//! Textures in the engine's commands, and the engine's images in the library's.

use ash::vk::{self, Format as F, ImageLayout as Layout, PipelineStageFlags as Stages};
use vkstage::*;

use super::{COPYABLE, describe, tight};
use crate::common::*;
use crate::kit::{DATA, Engine, first_subresource};
use crate::support::{SAMPLED, STORAGE, spirv};

const SIZE: [u32; 3] = [2, 2, 1];

fn texels(rig: &Rig, texture: &Texture) -> Vec<u32> {
    rig.queue.read_texture(texture, SIZE).unwrap()
}

fn write_last_texel(rig: &Rig, texture: &Texture, word: u32) {
    let last = TexelCopyTextureInfo::new(texture).origin([1, 1, 0]);
    rig.queue.write_texture(last, &[word], tight(), [1; 3]).unwrap();
}

/// An image that the engine made and filled with 7s, and left in `GENERAL`.
fn engines_image(engine: &Engine) -> vk::Image {
    let info = vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(F::R32_UINT)
        .extent(vk::Extent3D { width: SIZE[0], height: SIZE[1], depth: 1 })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST);
    // SAFETY: every device has such images, and the memory is of a type that this one allows.
    unsafe {
        let image = engine.own(engine.vk.create_image(&info, None).unwrap());
        let needs = engine.vk.get_image_memory_requirements(image);
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size(needs.size)
            .memory_type_index(needs.memory_type_bits.trailing_zeros());
        let memory = engine.own(engine.vk.allocate_memory(&info, None).unwrap());
        engine.vk.bind_image_memory(image, memory, 0).unwrap();
        fill_by_itself(engine, image, Layout::UNDEFINED, 7);
        image
    }
}

/// Fills the image in a submit of the engine's own, and leaves it in `GENERAL`.
///
/// # Safety
/// The image is in `layout`, and can be a transfer destination.
unsafe fn fill_by_itself(engine: &Engine, image: vk::Image, layout: Layout, word: u32) {
    // Only a first fill follows the engine's own. After the library's work, it relies on its
    // barrier.
    let own_writes = vk::AccessFlags::TRANSFER_WRITE;
    let transition = vk::ImageMemoryBarrier::default()
        .src_access_mask(if layout == Layout::UNDEFINED { own_writes } else { Default::default() })
        .dst_access_mask(vk::AccessFlags::TRANSFER_WRITE)
        .old_layout(layout)
        .new_layout(Layout::GENERAL)
        .image(image)
        .subresource_range(first_subresource());
    let (all, flags) = (Stages::ALL_COMMANDS, vk::DependencyFlags::empty());
    // SAFETY: by the contract.
    unsafe {
        engine.run(|commands| {
            engine.vk.cmd_pipeline_barrier(commands, all, all, flags, &[], &[], &[transition]);
            record_fill(engine, commands, image, Layout::GENERAL, word);
        });
    }
}

/// # Safety
/// `commands` is recording, and may clear the image in `layout`.
unsafe fn record_fill(
    engine: &Engine,
    commands: vk::CommandBuffer,
    image: vk::Image,
    layout: Layout,
    word: u32,
) {
    let colour = vk::ClearColorValue { uint32: [word; 4] };
    // SAFETY: by the contract.
    unsafe {
        engine.vk.cmd_clear_color_image(commands, image, layout, &colour, &[first_subresource()])
    }
}

fn import(rig: &Rig, image: vk::Image, layout: Layout) -> Texture {
    // SAFETY: it is one of `engines_image`, in that layout, and has no other texture.
    unsafe { rig.device.import_texture(image, &describe(SIZE, F::R32_UINT), layout) }.unwrap()
}

#[test]
fn a_shader_samples_zeros_and_then_what_is_written() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let usage = TextureUsage::TEXTURE_BINDING | TextureUsage::COPY_DST;
        let texture =
            rig.device.create_texture(&TextureDescriptor::new(SIZE, F::R32_UINT, usage)).unwrap();
        let seen = rig.buffer(16, DATA);
        let pipeline = engine.pipeline(spirv!("increment_texture.comp"), &[STORAGE, SAMPLED]);
        let bindings = engine.bindings(&pipeline, &[seen.raw().unwrap()]);
        let image = [vk::DescriptorImageInfo::default()
            .image_view(engine.view(&texture))
            .image_layout(Layout::SHADER_READ_ONLY_OPTIMAL)];
        let write = vk::WriteDescriptorSet::default()
            .dst_set(bindings.set)
            .dst_binding(1)
            .descriptor_type(SAMPLED)
            .image_info(&image);
        // SAFETY: the set is not in use yet.
        unsafe { engine.vk.update_descriptor_sets(&[write], &[]) };

        let sample = || {
            rig.run(|encoder| {
                encoder.use_texture(&texture, TextureAccess::SAMPLED)?;
                encoder.use_buffer(&seen, .., Access::STORAGE_WRITE)?;
                // SAFETY: both uses are declared.
                unsafe {
                    encoder.record_raw(|commands| pipeline.dispatch(commands, &bindings, &[], SIZE))
                }
            });
            assert_eq!(texture.layout(), Layout::SHADER_READ_ONLY_OPTIMAL);
            rig.words(&seen)
        };
        assert_eq!(sample(), [1; 4]);
        write_last_texel(&rig, &texture, 40);
        assert_eq!(sample(), [1, 1, 1, 41]);
    }
}

#[test]
fn no_lazy_clear_wipes_what_the_engine_put_in_a_texture() {
    for rig in all_gpus() {
        let (engine, texture) = (Engine::new(&rig.device), rig.texture(SIZE, F::R32_UINT));
        rig.run(|encoder| {
            let image = encoder.use_texture(&texture, TextureAccess::TRANSFER_WRITE)?;
            // SAFETY: the use is declared, in this layout.
            unsafe {
                encoder.record_raw(|commands| {
                    record_fill(&engine, commands, image, Layout::TRANSFER_DST_OPTIMAL, 5)
                })
            }
        });
        write_last_texel(&rig, &texture, 6);
        assert_eq!(texels(&rig, &texture), [5, 5, 5, 6]);
    }
}

#[test]
fn an_imported_image_keeps_its_contents_and_outlives_its_texture() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let image = engines_image(&engine);
        let texture = import(&rig, image, Layout::GENERAL);
        assert_eq!((texture.raw(), texture.layout()), (Ok(image), Layout::GENERAL));
        write_last_texel(&rig, &texture, 8);
        assert_eq!(texels(&rig, &texture), [7, 7, 7, 8]);

        let layout = texture.layout();
        drop(texture);
        rig.device.trim().unwrap();
        assert_eq!(texels(&rig, &import(&rig, image, layout)), [7, 7, 7, 8]);
    }
}

#[test]
fn an_image_imported_with_no_layout_reads_as_zeros() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let texture = import(&rig, engines_image(&engine), Layout::UNDEFINED);
        write_last_texel(&rig, &texture, 8);
        assert_eq!(texels(&rig, &texture), [0, 0, 0, 8]);
    }
}

#[test]
fn an_image_passes_back_and_forth_between_the_engines_submits_and_the_librarys() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let image = engines_image(&engine);
        let texture = import(&rig, image, Layout::UNDEFINED);
        for word in [1, 2] {
            // SAFETY: the library says what layout it left, and is told the new one.
            unsafe {
                fill_by_itself(&engine, image, texture.layout(), word);
                texture.assume_layout(Layout::GENERAL);
            }
            write_last_texel(&rig, &texture, 9);
            assert_eq!(texels(&rig, &texture), [word, word, word, 9]);
        }
    }
}

#[test]
fn the_layout_follows_only_work_that_is_submitted() {
    let rig = Rig::any("nvidia", Options::default());
    let texture = rig.texture(SIZE, F::R32_UINT);
    // SAFETY: any image can be in this layout.
    let general =
        unsafe { TextureAccess::raw(Stages::empty(), Default::default(), Layout::GENERAL) };
    let [_dropped, mut refused, first, second] =
        [general, general, TextureAccess::TRANSFER_READ, general].map(|access| {
            let mut encoder = rig.device.create_command_encoder();
            encoder.use_texture(&texture, access).unwrap();
            encoder
        });
    refused.clear_buffer(&rig.mapped(4, COPY), ..).unwrap();
    assert_eq!(kind(rig.queue.submit([refused.finish().unwrap()])), ErrorKind::Validation);
    assert_eq!(texture.layout(), Layout::UNDEFINED);

    for (encoder, layout) in [(second, Layout::GENERAL), (first, Layout::TRANSFER_SRC_OPTIMAL)] {
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        assert_eq!(texture.layout(), layout);
    }
    assert_eq!(texels(&rig, &texture), [0; 4]);
}

#[test]
fn a_declaration_needs_the_usage_and_one_layout() {
    let rig = Rig::real();
    let usage = COPYABLE | TextureUsage::STORAGE_BINDING;
    let texture =
        rig.device.create_texture(&TextureDescriptor::new(SIZE, F::R32_UINT, usage)).unwrap();
    rig.run(|encoder| {
        for missing in [TextureAccess::SAMPLED, TextureAccess::COLOR_ATTACHMENT] {
            assert_eq!(kind(encoder.use_texture(&texture, missing)), ErrorKind::Validation);
        }
        encoder.use_texture(&texture, TextureAccess::STORAGE_READ)?;
        encoder.use_texture(&texture, TextureAccess::STORAGE_WRITE)?;
        let second_layout = encoder.use_texture(&texture, TextureAccess::TRANSFER_READ);
        assert_eq!(kind(second_layout), ErrorKind::Validation);
        Ok(())
    });
    assert_eq!(texture.layout(), Layout::GENERAL);
}

#[test]
fn a_texture_destroyed_after_its_use_is_declared_is_safe_to_record_and_refused_at_submit() {
    let rig = Rig::any("nvidia", Options::default());
    let (engine, texture) = (Engine::new(&rig.device), rig.texture(SIZE, F::R32_UINT));
    let mut encoder = rig.device.create_command_encoder();
    let image = encoder.use_texture(&texture, TextureAccess::TRANSFER_WRITE).unwrap();
    texture.destroy();
    rig.device.trim().unwrap();
    // SAFETY: the use is declared, in this layout.
    unsafe {
        encoder.record_raw(|commands| {
            record_fill(&engine, commands, image, Layout::TRANSFER_DST_OPTIMAL, 1)
        })
    }
    .unwrap();
    assert_eq!(kind(rig.queue.submit([encoder.finish().unwrap()])), ErrorKind::Validation);
    assert_eq!(rig.device.memory_report().total().used, 0);
}

#[test]
fn a_slice_of_a_3d_render_attachment_can_be_viewed_for_drawing() {
    let rig = Rig::real();
    let descriptor =
        TextureDescriptor::new([4; 3], F::R8G8B8A8_UNORM, TextureUsage::RENDER_ATTACHMENT);
    let texture = rig.device.create_texture(&descriptor.dimension(TextureDimension::D3));
    if texture.as_ref().is_err_and(|error| error.to_string().contains("imageView2DOn3DImage")) {
        leave_out_of_system_pass("imageView2DOn3DImage");
    }
    let texture = texture.unwrap();
    let engine = Engine::new(&rig.device);
    let info = vk::ImageViewCreateInfo::default()
        .image(texture.raw().unwrap())
        .view_type(vk::ImageViewType::TYPE_2D)
        .format(texture.format())
        .subresource_range(first_subresource().base_array_layer(3));
    // SAFETY: the image is live, and outlives the engine's view.
    unsafe { engine.own(engine.vk.create_image_view(&info, None).unwrap()) };
    assert_eq!(rig.teardown_check.log.take(), [""; 0]);
}

#[test]
fn an_encoders_write_touches_the_image_only_in_the_submission_that_has_the_wait() {
    const FRAME: [u32; 3] = [2560, 1440, 1];
    for rig in all_gpus() {
        let (engine, data) = (Engine::new(&rig.device), pattern(1, 4 * 2560 * 1440));
        let (texture, acquired) =
            (rig.texture(FRAME, F::B8G8R8A8_UNORM), engine.semaphore(vk::SemaphoreType::TIMELINE));
        let mut encoder = rig.device.create_command_encoder();
        let recorded = rig.counting(|| {
            encoder.write_texture(&texture, &data, tight(), FRAME).unwrap();
            rig.wait_idle();
        });
        assert_eq!((recorded.submits, texture.layout()), (0, Layout::UNDEFINED));

        let wait = SubmitDescriptor::default().wait_timeline(acquired, 1, Stages::TRANSFER);
        // SAFETY: the semaphore is signalled next, by nothing else, and outlives the work.
        let submitted = rig.counting(|| unsafe {
            rig.queue.submit_with(&wait, [encoder.finish().unwrap()]).unwrap();
            engine
                .vk
                .signal_semaphore(&vk::SemaphoreSignalInfo::default().semaphore(acquired).value(1))
                .unwrap();
        });
        assert_eq!(
            (submitted.submits, submitted.copy_commands, submitted.subresources_zeroed),
            (1, 1, 0)
        );
        assert_same(&rig.queue.read_texture(&texture, FRAME).unwrap(), &data);
    }
}

#[test]
fn an_encoders_write_comes_in_order_and_keeps_the_rules_of_the_queues() {
    for rig in all_gpus() {
        let (texture, seen) = (rig.texture(SIZE, F::R32_UINT), rig.buffer(16, COPY));
        rig.run(|encoder| {
            encoder.write_texture(&texture, &[1u32, 9, 2], tight().bytes_per_row(8), [1, 2, 1])?;
            encoder.copy_texture_to_buffer(&texture, &seen, tight(), [2, 1, 1])?;
            encoder.write_texture(&texture, &[3u32], tight(), [1; 3])?;
            encoder.write_texture(&texture, &[0u32; 0], tight(), [0, 1, 1])?;
            assert_eq!(
                kind(encoder.write_texture(&texture, &[1u32], tight(), SIZE)),
                ErrorKind::Validation
            );
            write_last_texel(&rig, &texture, 4);
            Ok(())
        });
        assert_eq!(
            (rig.words(&seen), texels(&rig, &texture)),
            (vec![1, 0, 0, 0], vec![3, 0, 2, 4])
        );
    }
}

#[test]
fn raw_commands_that_write_an_imported_image_are_fenced_off_from_the_engines_next_submit() {
    let rig = Rig::real();
    let engine = Engine::new(&rig.device);
    let texture = import(&rig, engines_image(&engine), Layout::GENERAL);
    let barriers = |access| {
        rig.counting(|| drop(rig.run(|it| it.use_texture(&texture, access).map(drop)))).barriers
    };
    assert_eq!([TextureAccess::TRANSFER_WRITE, TextureAccess::TRANSFER_READ].map(barriers), [2, 1]);
}
