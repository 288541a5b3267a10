//! A plain ash frame loop that keeps its own submits, fences and pre-recorded command buffers, and
//! hands its buffers and its texture to vkstage. Each line that vkstage needs ends in a mark.
//!
//!     cargo run --example own_submits --features spirv

mod support;

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use ash::vk;
use support::{Bindings, ComputePipeline, Headless, Owned, SAMPLED, STORAGE, UNIFORM, spirv};
use vkstage::*; // vkstage

const FRAMES: u32 = 60;
const IN_FLIGHT: usize = 2;
const SIZE: [u32; 3] = [64, 64, 1];
const MIP_LEVELS: u32 = 7;
const FORMAT: vk::Format = vk::Format::R8G8B8A8_UNORM;

fn main() -> Result<()> {
    let mut renderer = Renderer::new()?;
    let mut results = VecDeque::new();
    for number in 0..FRAMES {
        // Each frame fetches the result of the one before. Its fence then covers that too.
        let earlier = renderer.draw(number)?;
        results.extend(number.checked_sub(1).map(|number| (number, earlier)));
        if results.len() > IN_FLIGHT
            && let Some((number, result)) = results.pop_front()
        {
            check(number, &result.wait()?)?; // vkstage
        }
    }
    for (number, result) in results {
        check(number, &result.wait()?)?; // vkstage
    }
    check(FRAMES - 1, &renderer.queue.read_buffer(&renderer.result, ..)?)?; // vkstage

    let marked =
        include_str!("own_submits.rs").lines().filter(|it| it.ends_with("// vkstage")).count();
    println!("All {FRAMES} frames are right, and vkstage needs {marked} lines of this program.");
    ensure!(marked < 50, "a port should take fewer than 50 lines");
    Ok(())
}

/// The texture is a ramp that rises by 4 a texel, so a level's first texel is the mean of a few steps.
fn check(number: u32, seen: &[u32]) -> Result<()> {
    let mean = 2 * ((1 << (number % MIP_LEVELS)) - 1);
    let is_right = matches!(*seen, [frame, texel] if frame == number && texel.abs_diff(mean) <= 1);
    ensure!(is_right, "frame {number} gave {seen:?}, not [{number}, {mean}]");
    Ok(())
}

/// Fields are dropped in order, so vkstage's handles outlive the `VkDevice`. `close` allows that.
struct Renderer {
    frames: Vec<(vk::CommandBuffer, Owned<vk::Fence>)>,
    _objects: (Owned<vk::CommandPool>, Bindings, ComputePipeline, Owned<vk::ImageView>),
    vk: Headless,
    device: Device,  // vkstage
    queue: Queue,    // vkstage
    uniform: Buffer, // vkstage
    result: Buffer,  // vkstage
    _ramp: Texture,  // vkstage
}

impl Renderer {
    fn new() -> Result<Self> {
        let needs = Device::requirements(&Options::default()); // vkstage
        // SAFETY: the device is new, and `drop` closes vkstage before the fields destroy it.
        let vk = unsafe {
            Headless::new(vk::API_VERSION_1_1, |instance, gpu, info| {
                Ok(needs.create_device(instance, gpu, info, None)?) // vkstage
            })
        }?;
        let (instance, vk_device) = (vk.instance.clone(), vk.device.clone()); // vkstage
        let raw = RawDevice::new(instance, vk.gpu, vk_device, vk.queue, vk.family); // vkstage
        // SAFETY: it has the requirements on, and the queue is used only in `submit_raw`.
        let device = unsafe { Device::from_raw(raw, &Options::default()) }?; // vkstage
        let queue = device.queue(); // vkstage

        let buffer = |usage| device.create_buffer(&BufferDescriptor::new(8, usage)); // vkstage
        let uniform = buffer(Usage::UNIFORM | Usage::COPY_DST)?; // vkstage
        let result = buffer(Usage::STORAGE | Usage::COPY_SRC)?; // vkstage

        let pixels = Vec::from_iter((0..SIZE[0] * SIZE[1]).map(|i| [(i % SIZE[0] * 4) as u8; 4]));
        let copies = TextureUsage::COPY_SRC | TextureUsage::COPY_DST; // vkstage
        let usage = copies | TextureUsage::TEXTURE_BINDING; // vkstage
        let descriptor = TextureDescriptor::new(SIZE, FORMAT, usage); // vkstage
        let ramp = device.create_texture(&descriptor.mip_level_count(MIP_LEVELS))?; // vkstage
        queue.write_texture(&ramp, &pixels, Default::default(), SIZE)?; // vkstage
        let mut encoder = device.create_command_encoder(); // vkstage
        encoder.generate_mipmaps([&ramp])?; // vkstage
        let image = encoder.use_texture_always(&ramp, TextureAccess::SAMPLED)?; // vkstage
        queue.submit([encoder.finish()?])?; // vkstage

        let buffers = [uniform.raw()?, result.raw()?]; // vkstage
        let vk_device = &vk.device;
        // SAFETY: the shader matches its bindings, and all this is dropped once the queue is idle.
        unsafe {
            let levels = vk::ImageSubresourceRange::default()
                .aspect_mask(vk::ImageAspectFlags::COLOR)
                .level_count(MIP_LEVELS)
                .layer_count(1);
            let info = vk::ImageViewCreateInfo::default()
                .image(image)
                .view_type(vk::ImageViewType::TYPE_2D)
                .format(FORMAT)
                .subresource_range(levels);
            let view = Owned::new(vk_device, vk_device.create_image_view(&info, None)?);
            let kinds = [UNIFORM, STORAGE, SAMPLED];
            let pipeline = ComputePipeline::new(vk_device, spirv!("own_submits.comp"), &kinds)?;
            let bindings = pipeline.layout.bindings(&buffers)?;
            bindings.set_image(2, *view);

            let info = vk::CommandPoolCreateInfo::default().queue_family_index(vk.family);
            let pool = Owned::new(vk_device, vk_device.create_command_pool(&info, None)?);
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(*pool)
                .command_buffer_count(IN_FLIGHT as u32);
            let mut frames = Vec::new();
            for commands in vk_device.allocate_command_buffers(&info)? {
                vk_device.begin_command_buffer(commands, &Default::default())?;
                pipeline.dispatch(commands, &bindings, &[], [1, 1, 1]);
                vk_device.end_command_buffer(commands)?;
                let info = vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::SIGNALED);
                frames
                    .push((commands, Owned::new(vk_device, vk_device.create_fence(&info, None)?)));
            }
            let _objects = (pool, bindings, pipeline, view);
            Ok(Self { frames, _objects, vk, device, queue, uniform, result, _ramp: ramp }) // vkstage
        }
    }

    /// Submits a frame, and asks for the result of the one before it.
    fn draw(&mut self, number: u32) -> Result<ReadRequest<u32>> {
        let (vk_device, (commands, fence)) =
            (&self.vk.device, &self.frames[number as usize % IN_FLIGHT]);
        // SAFETY: the fence is signalled, or was submitted.
        unsafe {
            vk_device.wait_for_fences(&[**fence], true, u64::MAX)?;
            vk_device.reset_fences(&[**fence])?;
        }

        // One uniform buffer serves every frame in flight, since each write is ordered among them.
        self.queue.write_buffer(&self.uniform, 0, &[number, number % MIP_LEVELS])?; // vkstage
        let mut uses = self.device.create_command_encoder(); // vkstage
        let earlier = uses.read_buffer(&self.result, ..)?; // vkstage
        uses.use_buffer(&self.uniform, .., Access::UNIFORM)?; // vkstage
        uses.use_buffer(&self.result, .., Access::STORAGE_WRITE)?; // vkstage

        let info = vk::SubmitInfo::default().command_buffers(std::slice::from_ref(commands));
        // SAFETY: the command buffer has finished, and all that it uses is declared.
        let submit = |queue| unsafe { vk_device.queue_submit(queue, &[info], **fence) };
        self.queue.submit_raw(uses, submit)??; // vkstage
        Ok(earlier)
    }
}

impl Drop for Renderer {
    fn drop(&mut self) {
        self.device.close().expect("no view is alive"); // vkstage
    }
}
