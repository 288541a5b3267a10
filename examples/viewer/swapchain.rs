//! Showing a texture in a window: the surface, the swapchain, and their semaphores.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ash::{khr, vk};
use vkstage::{Device, Submission, SubmitDescriptor, Texture, TextureAccess};
use winit::window::Window;

use crate::handles;
use crate::renderer::FRAMES_IN_FLIGHT;

/// A window's swapchain, which is made anew whenever it stops fitting the window.
pub struct Swapchain {
    device: Device,
    surfaces: khr::surface::Instance,
    swapchains: khr::swapchain::Device,
    surface: vk::SurfaceKHR,
    handle: vk::SwapchainKHR,
    size: [u32; 2],
    /// The window's size when the swapchain was made. `None` if it must be made again.
    made_for: Option<[u32; 2]>,
    /// Each image, with the semaphore that its present waits for. Only acquiring the same image
    /// again shows that the present is done with it, so there is one an image, not one a frame.
    images: Vec<(vk::Image, vk::Semaphore)>,
    /// For each frame in flight, the semaphore that its acquire signals, and the work that last
    /// waited for it. The next to use is first.
    acquires: Vec<(vk::Semaphore, Option<Submission>)>,
    /// It must outlive the surface.
    window: Arc<Window>,
}

impl Swapchain {
    /// # Safety
    /// The device has `VK_KHR_swapchain`, and its instance has the extensions for this window.
    pub unsafe fn new(device: &Device, window: Arc<Window>) -> Result<Self> {
        let (raw, entry) = (device.raw(), device.entry().context("the device has no entry")?);
        let (display, handle) = handles::of(&window)?;
        // SAFETY: the extensions are on, by the contract, and `self` keeps the window alive.
        let surface =
            unsafe { ash_window::create_surface(entry, &raw.instance, display, handle, None) }?;
        let mut this = Self {
            device: device.clone(),
            surfaces: khr::surface::Instance::new(entry, &raw.instance),
            swapchains: khr::swapchain::Device::new(&raw.instance, &raw.device),
            surface,
            handle: vk::SwapchainKHR::null(),
            size: [0; 2],
            made_for: None,
            images: Vec::new(),
            acquires: Vec::new(),
            window,
        };
        // SAFETY: the surface and the physical device are of the same instance.
        let supported = unsafe {
            let (gpu, family) = (raw.physical_device, raw.queue_family);
            this.surfaces.get_physical_device_surface_support(gpu, family, surface)
        }?;
        ensure!(supported, "{} cannot present to this display", device.info().name);
        for _ in 0..FRAMES_IN_FLIGHT {
            this.acquires.push((this.create_semaphore()?, None));
        }
        Ok(this)
    }

    /// Gets ready to present, and gives the size to draw at. `None` means that there is no area.
    pub fn fit(&mut self, window_size: [u32; 2]) -> Result<Option<[u32; 2]>> {
        if self.made_for != Some(window_size) && !window_size.contains(&0) {
            self.recreate(window_size)?;
        }
        Ok((self.made_for == Some(window_size)).then_some(self.size))
    }

    /// Shows the picture, once [`fit`](Self::fit) has given a size. If the window has changed
    /// since, the picture is dropped.
    pub fn present(&mut self, picture: &Texture) -> Result<()> {
        ensure!(self.made_for.is_some(), "the swapchain does not fit the window");
        let (acquired, last_wait) = &self.acquires[0];
        let acquired = *acquired;
        last_wait.as_ref().map(Submission::wait).transpose()?;
        // SAFETY: the last wait for the semaphore has finished, and no image is held.
        let next = unsafe {
            self.swapchains.acquire_next_image(self.handle, u64::MAX, acquired, vk::Fence::null())
        };
        // A suboptimal image is still acquired, so it is presented, and the present says so again.
        let Some((index, _)) = self.unless_out_of_date(next)? else { return Ok(()) };
        let (image, ready) = self.images[index as usize];

        let mut encoder = self.device.create_command_encoder();
        let source = encoder.use_texture(picture, TextureAccess::TRANSFER_READ)?;
        let [width, height, _] = picture.size();
        // SAFETY: the picture is declared, and the image is acquired and outlives the work.
        unsafe {
            encoder.record_raw(|commands| self.blit(commands, source, [width, height], image))
        }?;

        let queue = self.device.queue();
        let semaphores = SubmitDescriptor::default()
            .wait(acquired, vk::PipelineStageFlags::TRANSFER)
            .signal(ready);
        // SAFETY: the acquire signals the one, the last present of this image has used up the
        // other, and only a transfer touches the image. Both are destroyed only once the queue is
        // idle.
        self.acquires[0].1 = Some(unsafe { queue.submit_with(&semaphores, [encoder.finish()?]) }?);
        self.acquires.rotate_left(1);

        let (waits, swapchains, indices) = ([ready], [self.handle], [index]);
        let info = vk::PresentInfoKHR::default()
            .wait_semaphores(&waits)
            .swapchains(&swapchains)
            .image_indices(&indices);
        self.window.pre_present_notify();
        // SAFETY: the lock makes the queue ours, and the work that signals `ready` is submitted.
        let presented = queue.with_lock(|raw| unsafe { self.swapchains.queue_present(raw, &info) });
        if self.unless_out_of_date(presented)? == Some(true) {
            self.made_for = None;
        }
        Ok(())
    }

    fn unless_out_of_date<T>(&mut self, result: Result<T, vk::Result>) -> Result<Option<T>> {
        if matches!(result, Err(vk::Result::ERROR_OUT_OF_DATE_KHR)) {
            self.made_for = None;
            return Ok(None);
        }
        result.map(Some).context("cannot present to the window")
    }

    /// # Safety
    /// `commands` is recording, `source` is ready to be read, and `image` is acquired.
    unsafe fn blit(
        &self,
        commands: vk::CommandBuffer,
        source: vk::Image,
        source_size: [u32; 2],
        image: vk::Image,
    ) {
        use vk::{AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
        let (device, color) = (&self.device.raw().device, vk::ImageAspectFlags::COLOR);
        let whole = vk::ImageSubresourceRange::default().aspect_mask(color).level_count(1);
        let barrier = vk::ImageMemoryBarrier::default()
            .image(image)
            .subresource_range(whole.layer_count(1))
            .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED);
        let (from, to) = (Layout::TRANSFER_SRC_OPTIMAL, Layout::TRANSFER_DST_OPTIMAL);
        let before = barrier.new_layout(to).dst_access_mask(Access::TRANSFER_WRITE);
        let after = barrier
            .old_layout(to)
            .new_layout(Layout::PRESENT_SRC_KHR)
            .src_access_mask(Access::TRANSFER_WRITE);
        let layer = vk::ImageSubresourceLayers::default().aspect_mask(color).layer_count(1);
        let corners = |[x, y]: [u32; 2]| {
            [vk::Offset3D::default(), vk::Offset3D { x: x as i32, y: y as i32, z: 1 }]
        };
        let region = vk::ImageBlit {
            src_subresource: layer,
            src_offsets: corners(source_size),
            dst_subresource: layer,
            dst_offsets: corners(self.size),
        };
        // SAFETY: by the contract. The first barrier starts at the stage that waits for the
        // acquire.
        unsafe {
            let transition = |barrier, until| {
                let (since, flags) = (Stage::TRANSFER, vk::DependencyFlags::empty());
                device.cmd_pipeline_barrier(commands, since, until, flags, &[], &[], &[barrier]);
            };
            transition(before, Stage::TRANSFER);
            device.cmd_blit_image(
                commands,
                source,
                from,
                image,
                to,
                &[region],
                vk::Filter::NEAREST,
            );
            transition(after, Stage::BOTTOM_OF_PIPE);
        }
    }

    fn recreate(&mut self, window_size: [u32; 2]) -> Result<()> {
        let (gpu, surface) = (self.device.raw().physical_device, self.surface);
        // SAFETY: the surface is live, and this physical device supports it.
        let (can, formats) = unsafe {
            (
                self.surfaces.get_physical_device_surface_capabilities(gpu, surface)?,
                self.surfaces.get_physical_device_surface_formats(gpu, surface)?,
            )
        };
        let (least, most) = (can.min_image_extent, can.max_image_extent);
        let extent = match can.current_extent.width {
            // The window takes its size from the swapchain.
            u32::MAX => vk::Extent2D {
                width: window_size[0].clamp(least.width, most.width),
                height: window_size[1].clamp(least.height, most.height),
            },
            _ => can.current_extent,
        };
        if extent.width == 0 || extent.height == 0 {
            return Ok(());
        }
        let usage = vk::ImageUsageFlags::TRANSFER_DST;
        ensure!(can.supported_usage_flags.contains(usage), "the window cannot be copied to");
        let srgb = [vk::Format::B8G8R8A8_SRGB, vk::Format::R8G8B8A8_SRGB];
        let format = formats.iter().find(|offer| srgb.contains(&offer.format));
        let format = format.context("the window has no 8-bit sRGB format")?;
        let most_images = if can.max_image_count == 0 { u32::MAX } else { can.max_image_count };
        // The picture is opaque, so any mode will do.
        let alpha = 1 << can.supported_composite_alpha.as_raw().trailing_zeros();
        let info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface)
            .min_image_count((can.min_image_count + 1).min(most_images))
            .image_format(format.format)
            .image_color_space(format.color_space)
            .image_extent(extent)
            .image_array_layers(1)
            .image_usage(usage)
            .pre_transform(can.current_transform)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::from_raw(alpha))
            .present_mode(vk::PresentModeKHR::FIFO)
            .clipped(true);

        self.destroy_swapchain();
        // SAFETY: the surface has no other swapchain, and has just said that it supports this one.
        self.handle = unsafe { self.swapchains.create_swapchain(&info, None) }?;
        // SAFETY: the swapchain is live.
        for image in unsafe { self.swapchains.get_swapchain_images(self.handle) }? {
            self.images.push((image, self.create_semaphore()?));
        }
        (self.size, self.made_for) = ([extent.width, extent.height], Some(window_size));
        Ok(())
    }

    fn create_semaphore(&self) -> Result<vk::Semaphore> {
        // SAFETY: the device is live, and the default is a plain binary semaphore.
        Ok(unsafe { self.device.raw().device.create_semaphore(&Default::default(), None) }?)
    }

    fn destroy_swapchain(&mut self) {
        let device = &self.device.raw().device;
        // SAFETY: the lock makes the queue ours. Once it is idle, or lost, nothing uses the
        // objects. `Device::wait_idle` would not do: it knows nothing of presents.
        unsafe {
            let _ = self.device.queue().with_lock(|queue| device.queue_wait_idle(queue));
            self.swapchains.destroy_swapchain(std::mem::take(&mut self.handle), None);
            self.images.drain(..).for_each(|(_, ready)| device.destroy_semaphore(ready, None));
        }
        self.made_for = None;
    }
}

impl Drop for Swapchain {
    fn drop(&mut self) {
        self.destroy_swapchain();
        // SAFETY: the queue is idle, and the surface's swapchain is gone.
        unsafe {
            for (acquired, _) in &self.acquires {
                self.device.raw().device.destroy_semaphore(*acquired, None);
            }
            self.surfaces.destroy_surface(self.surface, None);
        }
    }
}
