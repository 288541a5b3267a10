//! Drawing a frame into a texture, in plain ash, from buffers that are vkstage's.

mod overlay;
mod pipelines;
mod target;

use std::time::Duration;

use anyhow::Result;
use ash::vk;
use bytemuck::{Pod, Zeroable};
use glam::{Vec3, camera::rh};
use vkstage::{
    Access, Buffer, BufferDescriptor, CommandEncoder, Device, FrameRing, FrameRingDescriptor,
    RawBuffer, Texture, TextureAccess, Usage,
};

use crate::scene::{Geometry, Vertex};
use crate::support::{Bindings, DYNAMIC_UNIFORM, Owned, PipelineLayout, STORAGE};
use overlay::Overlay;
use pipelines::Pipelines;
use target::Target;

pub const FRAMES_IN_FLIGHT: usize = 2;
/// A camera, rounded up to the largest alignment that a device may ask for.
const CAMERA_ROOM: u64 = size_of::<Camera>().next_multiple_of(256) as u64;

/// The shaders' uniform buffer.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Camera {
    view_projection: [f32; 16],
    eye: [f32; 3],
}

impl Camera {
    fn new(eye: Vec3, [width, height]: [u32; 2]) -> Self {
        let aspect = width as f32 / height as f32;
        // The narrower side of the picture always spans the same angle.
        let vertical_fov = 2.0 * (0.33 / aspect.min(1.0)).atan();
        let projection = rh::proj::vulkan::perspective(vertical_fov, aspect, 1.0, 8.0);
        let view = rh::view::look_at_mat4(eye, Vec3::ZERO, Vec3::Y);
        Self { view_projection: (projection * view).to_cols_array(), eye: eye.into() }
    }
}

/// The raw forms of a scene's buffers, once their uses are declared.
struct Draw {
    vertices: RawBuffer,
    indices: Option<RawBuffer>,
    arguments: Option<RawBuffer>,
}

pub struct Renderer {
    target: Target,
    pipelines: Pipelines,
    bindings: Bindings,
    /// The same, but with the camera in its ring.
    ring_bindings: Bindings,
    layout: PipelineLayout,
    pass: Owned<vk::RenderPass>,
    camera: Buffer,
    /// Apart from the vertices' ring, which changes with the scene, so that its set is written once.
    camera_ring: FrameRing,
    overlay: Overlay,
    device: Device,
}

impl Renderer {
    /// # Safety
    /// The result is dropped after the GPU has finished all that it recorded. What it records is
    /// submitted before it is resized.
    pub unsafe fn new(device: &Device, size: [u32; 2]) -> Result<Self> {
        let usage = Usage::UNIFORM | Usage::COPY_DST;
        let descriptor = BufferDescriptor::new(size_of::<Camera>() as u64, usage).label("camera");
        let (camera, overlay) = (device.create_buffer(&descriptor)?, Overlay::new(device)?);
        let room = (FRAMES_IN_FLIGHT as u64 + 1) * CAMERA_ROOM;
        let descriptor = FrameRingDescriptor::new(room, Usage::UNIFORM).label("camera ring");
        let camera_ring = device.create_frame_ring(&descriptor)?;
        let one_camera = camera_ring.binding(camera.size());
        let raw = &device.raw().device;
        // SAFETY: the buffers fit the shaders' bindings, the device is dropped last, and the rest
        // is by the contract.
        unsafe {
            let pass = target::create_pass(raw)?;
            let layout = PipelineLayout::new(raw, &[DYNAMIC_UNIFORM, STORAGE, STORAGE])?;
            let (font, text) = (overlay.font.raw()?, overlay.text.raw()?);
            Ok(Self {
                target: Target::new(device, *pass, size)?,
                pipelines: Pipelines::new(raw, *pass, *layout.raw)?,
                bindings: layout.bindings(&[camera.raw()?, font, text])?,
                ring_bindings: layout.bindings(&[one_camera, font, text])?,
                layout,
                pass,
                camera,
                camera_ring,
                overlay,
                device: device.clone(),
            })
        }
    }

    pub fn picture(&self) -> &Texture {
        &self.target.picture
    }

    pub fn resize(&mut self, size: [u32; 2]) -> Result<()> {
        if size != self.target.size() {
            self.device.wait_idle(Duration::MAX)?;
            // SAFETY: the GPU is done with the old target, and the new one is dropped with `self`.
            self.target = unsafe { Target::new(&self.device, *self.pass, size) }?;
        }
        Ok(())
    }

    /// Records a frame. With no lines of text, it has no overlay.
    pub fn draw(
        &self,
        encoder: &mut CommandEncoder,
        eye: Vec3,
        geometry: &Geometry,
        indices: Option<&Buffer>,
        text: &[(&str, String)],
    ) -> Result<()> {
        let camera = [Camera::new(eye, self.target.size())];
        let (bindings, offsets) = if matches!(geometry, Geometry::Pushed { .. }) {
            let pushed = encoder.use_frame_ring(&self.camera_ring)?.push(&camera)?;
            (&self.ring_bindings, [pushed.offset as u32])
        } else {
            // One buffer serves every frame in flight: earlier frames still see the old bytes.
            self.device.queue().write_buffer(&self.camera, 0, &camera)?;
            encoder.use_buffer(&self.camera, .., Access::UNIFORM)?;
            (&self.bindings, [0])
        };
        let panel = self.overlay.prepare(encoder, text, self.target.size())?;

        // A barrier cannot go inside a render pass, so every use is declared before it begins.
        encoder.use_texture(self.picture(), TextureAccess::COLOR_ATTACHMENT)?;
        let indices = indices.map(|all| encoder.use_buffer(all, .., Access::INDEX)).transpose()?;
        let draw = match geometry {
            Geometry::Uploaded { vertices, size } => Draw {
                vertices: encoder.use_buffer(vertices, ..*size, Access::VERTEX)?,
                indices,
                arguments: None,
            },
            &Geometry::Pushed { vertices } => Draw { vertices, indices, arguments: None },
            Geometry::Generated { vertices, arguments } => Draw {
                vertices: encoder.use_buffer(vertices, .., Access::VERTEX)?,
                indices,
                arguments: Some(encoder.use_buffer(arguments, .., Access::INDIRECT)?),
            },
        };

        let device = &self.device.raw().device;
        let graphics = vk::PipelineBindPoint::GRAPHICS;
        // SAFETY: all that the pass uses is declared or pushed, or outlives the work by the
        // contract of `new`. The pipelines are for this pass and layout, the offset is the
        // camera's, and the panel is within the picture.
        unsafe {
            encoder.record_raw(|commands| {
                let fill_scissor = |pipeline: &vk::Pipeline| {
                    device.cmd_bind_pipeline(commands, graphics, *pipeline);
                    device.cmd_draw(commands, 3, 1, 0, 0);
                };
                self.target.begin(commands, *self.pass);
                self.layout.bind_at(commands, graphics, bindings, &offsets, &[]);
                fill_scissor(&self.pipelines.backdrop);
                self.draw_scene(commands, &draw);
                if let Some((area, constants)) = &panel {
                    let constants = bytemuck::bytes_of(constants);
                    self.layout.bind_at(commands, graphics, bindings, &offsets, constants);
                    device.cmd_set_scissor(commands, 0, &[*area]);
                    fill_scissor(&self.pipelines.overlay);
                }
                device.cmd_end_render_pass(commands);
            })?;
        }
        Ok(())
    }

    /// # Safety
    /// `commands` is inside the pass, with the bindings bound and the draw's buffers declared or pushed.
    unsafe fn draw_scene(&self, commands: vk::CommandBuffer, draw: &Draw) {
        let (device, &Draw { vertices, indices, arguments }) = (&self.device.raw().device, draw);
        let pipeline = if indices.is_some() { &self.pipelines.grid } else { &self.pipelines.mesh };
        let count = |buffer: RawBuffer, stride: usize| (buffer.size / stride as u64) as u32;
        // SAFETY: by the contract. Small buffers share a `VkBuffer`, so each goes with its offset.
        unsafe {
            device.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, **pipeline);
            device.cmd_bind_vertex_buffers(commands, 0, &[vertices.buffer], &[vertices.offset]);
            if let Some(RawBuffer { buffer, offset, .. }) = indices {
                device.cmd_bind_index_buffer(commands, buffer, offset, vk::IndexType::UINT32);
            }
            match (indices, arguments) {
                (None, None) => {
                    device.cmd_draw(commands, count(vertices, size_of::<Vertex>()), 1, 0, 0)
                }
                (Some(indices), None) => {
                    device.cmd_draw_indexed(commands, count(indices, size_of::<u32>()), 1, 0, 0, 0)
                }
                (None, Some(RawBuffer { buffer, offset, .. })) => {
                    device.cmd_draw_indirect(commands, buffer, offset, 1, 0)
                }
                (Some(_), Some(RawBuffer { buffer, offset, .. })) => {
                    device.cmd_draw_indexed_indirect(commands, buffer, offset, 1, 0)
                }
            }
        }
    }
}
