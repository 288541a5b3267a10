//! A render pass and a graphics pipeline that draw whole numbers into a small texture.

use std::rc::Rc;

use ash::vk;
use vkstage::*;

use super::Engine;
use crate::support::{PipelineLayout, UNIFORM, shader_module, spirv};

const FORMAT: vk::Format = vk::Format::R32_UINT;
const SIDE: u32 = Canvas::SIDE;
const AREA: vk::Rect2D = vk::Rect2D {
    offset: vk::Offset2D { x: 0, y: 0 },
    extent: vk::Extent2D { width: SIDE, height: SIDE },
};

/// Its pass loads the texture and never clears it, so pixels that are not drawn show what it held.
pub struct Canvas<'a> {
    engine: &'a Engine,
    pub texture: Texture,
    layout: Rc<PipelineLayout>,
    pass: vk::RenderPass,
    framebuffer: vk::Framebuffer,
    pipeline: vk::Pipeline,
    final_layout: vk::ImageLayout,
}

struct Shape<'a> {
    vertex_shader: &'a [u8],
    topology: vk::PrimitiveTopology,
    vertex: (vk::Format, u32),
    bindings: &'a [vk::DescriptorType],
    final_layout: vk::ImageLayout,
}

impl<'a> Canvas<'a> {
    pub const SIDE: u32 = 16;

    /// Draws with shaders/increment.vert.
    pub fn for_points(engine: &'a Engine) -> Self {
        let shape = Shape {
            vertex_shader: spirv!("increment.vert"),
            topology: vk::PrimitiveTopology::POINT_LIST,
            vertex: (vk::Format::R32_UINT, 4),
            bindings: &[],
            final_layout: vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL,
        };
        Self::new(engine, &shape)
    }

    /// Draws with shaders/project.vert, in a pass that ends by changing the layout.
    pub fn for_triangles(engine: &'a Engine) -> Self {
        let shape = Shape {
            vertex_shader: spirv!("project.vert"),
            topology: vk::PrimitiveTopology::TRIANGLE_LIST,
            vertex: (vk::Format::R32G32B32_SFLOAT, 12),
            bindings: &[UNIFORM],
            final_layout: vk::ImageLayout::GENERAL,
        };
        Self::new(engine, &shape)
    }

    /// Records one pass, with all but the draws themselves.
    ///
    /// # Safety
    /// `draw` records valid draws, whose other buffers are declared already.
    pub unsafe fn draw(
        &self,
        encoder: &mut CommandEncoder,
        vertices: &Buffer,
        uniforms: Option<&Buffer>,
        draw: impl FnOnce(vk::CommandBuffer),
    ) -> Result<()> {
        let (vk, point) = (&self.engine.vk, vk::PipelineBindPoint::GRAPHICS);
        let vertices = encoder.use_buffer(vertices, .., Access::VERTEX)?;
        let uniforms = uniforms.map(|buffer| encoder.use_buffer(buffer, .., Access::UNIFORM));
        let begin = vk::RenderPassBeginInfo::default()
            .render_pass(self.pass)
            .framebuffer(self.framebuffer)
            .render_area(AREA);
        // SAFETY: all that the pass uses is declared, and it does end in that layout.
        unsafe {
            let bindings = self.layout.bindings(uniforms.transpose()?.as_slice()).unwrap();
            let bindings = self.engine.keep(bindings);
            let access = TextureAccess::COLOR_ATTACHMENT.ending_in(self.final_layout);
            encoder.use_texture(&self.texture, access)?;
            encoder.record_raw(|commands| {
                vk.cmd_begin_render_pass(commands, &begin, vk::SubpassContents::INLINE);
                vk.cmd_bind_pipeline(commands, point, self.pipeline);
                self.layout.bind(commands, point, &bindings, &[]);
                vk.cmd_bind_vertex_buffers(commands, 0, &[vertices.buffer], &[vertices.offset]);
                draw(commands);
                vk.cmd_end_render_pass(commands);
            })
        }
    }

    /// The first `rows` rows.
    pub fn pixels(&self, rows: u32) -> Vec<u32> {
        self.engine.device.queue().read_texture(&self.texture, [SIDE, rows, 1]).unwrap()
    }

    fn new(engine: &'a Engine, shape: &Shape<'_>) -> Self {
        let usage = TextureUsage::RENDER_ATTACHMENT | TextureUsage::COPY_SRC;
        let descriptor = TextureDescriptor::new([SIDE, SIDE, 1], FORMAT, usage);
        let texture = engine.device.create_texture(&descriptor).unwrap();
        let (pass, views) = (render_pass(engine, shape.final_layout), [engine.view(&texture)]);
        let info = vk::FramebufferCreateInfo::default()
            .render_pass(pass)
            .attachments(&views)
            .width(SIDE)
            .height(SIDE)
            .layers(1);
        // SAFETY: the view suits the pass, and the engine keeps both objects.
        let (framebuffer, layout) = unsafe {
            (
                engine.own(engine.vk.create_framebuffer(&info, None).unwrap()),
                engine.keep(PipelineLayout::new(&engine.vk, shape.bindings).unwrap()),
            )
        };
        let pipeline = pipeline(engine, shape, &layout, pass);
        let final_layout = shape.final_layout;
        Self { engine, texture, layout, pass, framebuffer, pipeline, final_layout }
    }
}

fn render_pass(engine: &Engine, final_layout: vk::ImageLayout) -> vk::RenderPass {
    let layout = vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL;
    let attachments = [vk::AttachmentDescription::default()
        .format(FORMAT)
        .samples(vk::SampleCountFlags::TYPE_1)
        .load_op(vk::AttachmentLoadOp::LOAD)
        .store_op(vk::AttachmentStoreOp::STORE)
        .initial_layout(layout)
        .final_layout(final_layout)];
    let colour = [vk::AttachmentReference { attachment: 0, layout }];
    let subpasses = [vk::SubpassDescription::default().color_attachments(&colour)];
    let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
    // SAFETY: every device can draw to this format.
    unsafe { engine.own(engine.vk.create_render_pass(&info, None).unwrap()) }
}

fn pipeline(
    engine: &Engine,
    shape: &Shape<'_>,
    layout: &PipelineLayout,
    pass: vk::RenderPass,
) -> vk::Pipeline {
    let shaders = [
        (vk::ShaderStageFlags::VERTEX, shape.vertex_shader),
        (vk::ShaderStageFlags::FRAGMENT, spirv!("value.frag")),
    ];
    let stages = shaders.map(|(stage, spirv)| {
        // SAFETY: build.rs made the SPIR-V, and the engine keeps the module.
        let module = engine.keep(unsafe { shader_module(&engine.vk, spirv) }.unwrap());
        vk::PipelineShaderStageCreateInfo::default().stage(stage).module(**module).name(c"main")
    });
    let (format, stride) = shape.vertex;
    let buffers = [vk::VertexInputBindingDescription::default().stride(stride)];
    let attributes = [vk::VertexInputAttributeDescription::default().format(format)];
    let input = vk::PipelineVertexInputStateCreateInfo::default()
        .vertex_binding_descriptions(&buffers)
        .vertex_attribute_descriptions(&attributes);
    let assembly = vk::PipelineInputAssemblyStateCreateInfo::default().topology(shape.topology);
    let viewports = [vk::Viewport::default().width(SIDE as f32).height(SIDE as f32).max_depth(1.0)];
    let viewport =
        vk::PipelineViewportStateCreateInfo::default().viewports(&viewports).scissors(&[AREA]);
    let rasterization = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
    let samples = vk::PipelineMultisampleStateCreateInfo::default()
        .rasterization_samples(vk::SampleCountFlags::TYPE_1);
    let targets = [vk::PipelineColorBlendAttachmentState::default()
        .color_write_mask(vk::ColorComponentFlags::RGBA)];
    let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&targets);
    let info = vk::GraphicsPipelineCreateInfo::default()
        .stages(&stages)
        .vertex_input_state(&input)
        .input_assembly_state(&assembly)
        .viewport_state(&viewport)
        .rasterization_state(&rasterization)
        .multisample_state(&samples)
        .color_blend_state(&blend)
        .layout(*layout.raw)
        .render_pass(pass);
    // SAFETY: the shaders match the vertex format, the layout and the pass.
    unsafe {
        let created = engine.vk.create_graphics_pipelines(vk::PipelineCache::null(), &[info], None);
        engine.own(created.unwrap()[0])
    }
}
