//! The graphics pipelines.

use anyhow::Result;
use ash::vk;

use super::target::SAMPLES;
use crate::support::{Owned, shader_module, spirv};

pub struct Pipelines {
    pub backdrop: Owned<vk::Pipeline>,
    /// For whole [`Vertex`](crate::scene::Vertex)es.
    pub mesh: Owned<vk::Pipeline>,
    /// For bare positions.
    pub grid: Owned<vk::Pipeline>,
    pub overlay: Owned<vk::Pipeline>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// The fronts of triangles, whose vertices are three `vec3`s.
    Mesh,
    /// Both sides of triangles, whose vertices are one `vec3`.
    Grid,
    /// One triangle with no vertex buffer, that covers the scissor.
    Backdrop,
    /// The same, blended over the picture.
    Overlay,
}

impl Pipelines {
    /// # Safety
    /// The pass and the layout are the renderer's. The result is dropped before the device, and
    /// after the GPU has finished with it.
    pub unsafe fn new(
        device: &ash::Device,
        pass: vk::RenderPass,
        layout: vk::PipelineLayout,
    ) -> Result<Self> {
        // SAFETY: the shaders below are written for their kinds, and the rest is by the contract.
        let create = |kind, shaders| unsafe { create(device, pass, layout, kind, shaders) };
        let (screen, lit) = (spirv!("viewer_screen.vert"), spirv!("viewer_lit.frag"));
        Ok(Self {
            backdrop: create(Kind::Backdrop, [screen, spirv!("viewer_backdrop.frag")])?,
            mesh: create(Kind::Mesh, [spirv!("viewer_mesh.vert"), lit])?,
            grid: create(Kind::Grid, [spirv!("viewer_grid.vert"), lit])?,
            overlay: create(Kind::Overlay, [screen, spirv!("viewer_overlay.frag")])?,
        })
    }
}

/// # Safety
/// As for [`Pipelines::new`], and the vertex and fragment shaders fit the layout and the kind.
unsafe fn create(
    device: &ash::Device,
    pass: vk::RenderPass,
    layout: vk::PipelineLayout,
    kind: Kind,
    [vertex, fragment]: [&[u8]; 2],
) -> Result<Owned<vk::Pipeline>> {
    // SAFETY: by the contract.
    let (vertex, fragment) =
        unsafe { (shader_module(device, vertex)?, shader_module(device, fragment)?) };
    let stage = vk::PipelineShaderStageCreateInfo::default().name(c"main");
    let stages = [
        stage.stage(vk::ShaderStageFlags::VERTEX).module(*vertex),
        stage.stage(vk::ShaderStageFlags::FRAGMENT).module(*fragment),
    ];

    const VEC3: u32 = size_of::<[f32; 3]>() as u32;
    let vec3s = match kind {
        Kind::Mesh => 3,
        Kind::Grid => 1,
        Kind::Backdrop | Kind::Overlay => 0,
    };
    let is_solid = vec3s > 0;
    let attribute =
        vk::VertexInputAttributeDescription::default().format(vk::Format::R32G32B32_SFLOAT);
    let attributes: Vec<_> = (0..vec3s).map(|n| attribute.location(n).offset(n * VEC3)).collect();
    let binding =
        is_solid.then(|| vk::VertexInputBindingDescription::default().stride(vec3s * VEC3));
    let input = vk::PipelineVertexInputStateCreateInfo::default()
        .vertex_binding_descriptions(binding.as_slice())
        .vertex_attribute_descriptions(&attributes);
    let assembly = vk::PipelineInputAssemblyStateCreateInfo::default()
        .topology(vk::PrimitiveTopology::TRIANGLE_LIST);

    let viewport =
        vk::PipelineViewportStateCreateInfo::default().viewport_count(1).scissor_count(1);
    let dynamic = vk::PipelineDynamicStateCreateInfo::default()
        .dynamic_states(&[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR]);
    let raster = vk::PipelineRasterizationStateCreateInfo::default()
        .cull_mode(if kind == Kind::Mesh {
            vk::CullModeFlags::BACK
        } else {
            vk::CullModeFlags::NONE
        })
        .front_face(vk::FrontFace::COUNTER_CLOCKWISE)
        .line_width(1.0);
    let samples = vk::PipelineMultisampleStateCreateInfo::default().rasterization_samples(SAMPLES);
    let depth = vk::PipelineDepthStencilStateCreateInfo::default()
        .depth_test_enable(is_solid)
        .depth_write_enable(is_solid)
        .depth_compare_op(vk::CompareOp::LESS);
    let premultiplied = [vk::PipelineColorBlendAttachmentState::default()
        .blend_enable(kind == Kind::Overlay)
        .src_color_blend_factor(vk::BlendFactor::ONE)
        .dst_color_blend_factor(vk::BlendFactor::ONE_MINUS_SRC_ALPHA)
        .dst_alpha_blend_factor(vk::BlendFactor::ONE)
        .color_write_mask(vk::ColorComponentFlags::RGBA)];
    let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&premultiplied);

    let info = vk::GraphicsPipelineCreateInfo::default()
        .stages(&stages)
        .vertex_input_state(&input)
        .input_assembly_state(&assembly)
        .viewport_state(&viewport)
        .dynamic_state(&dynamic)
        .rasterization_state(&raster)
        .multisample_state(&samples)
        .depth_stencil_state(&depth)
        .color_blend_state(&blend)
        .layout(layout)
        .render_pass(pass);
    // SAFETY: the state matches the pass, and the rest is by the contract.
    unsafe {
        let created = device.create_graphics_pipelines(vk::PipelineCache::null(), &[info], None);
        Ok(Owned::new(device, created.map_err(|(_, error)| error)?[0]))
    }
}
