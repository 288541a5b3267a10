//! A red, green and blue triangle that sways. Above resolution 1, it is made of rows of small ones.

use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use glam::{Mat3, Vec3, Vec4};
use vkstage::{CommandEncoder, Device};

use super::generator::Generator;
use super::{Geometry, Scene, Vertex, angle};
use crate::support::spirv;

const WORKGROUP_SIDE: u32 = 8;

/// The push constants of shaders/viewer_triangle.comp.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Shape {
    corners: [[f32; 4]; 3],
    rows: u32,
}

pub struct Triangle {
    shape: Shape,
    vertices: Vec<Vertex>,
    generator: Generator,
}

impl Triangle {
    /// # Safety
    /// As for [`SceneKind::create`](super::SceneKind::create).
    pub unsafe fn new(device: &Device, rows: u32) -> Result<Self> {
        let capacity = u64::from(rows * (rows + 1) / 2) * size_of::<[Vertex; 3]>() as u64;
        // SAFETY: the shader has no inputs, and the rest is by the contract.
        let generator = unsafe {
            Generator::new(device, spirv!("viewer_triangle.comp"), capacity, Vec::new())
        }?;
        Ok(Self { shape: Shape { rows, ..Shape::zeroed() }, vertices: Vec::new(), generator })
    }
}

impl Scene for Triangle {
    fn capacity(&self) -> u64 {
        self.generator.vertices.size()
    }

    fn set_time(&mut self, seconds: f32) {
        let sway = Mat3::from_rotation_y(0.7 * angle(seconds, 20).sin());
        self.shape.corners = [90_f32, 210.0, 330.0].map(|degrees| {
            let spin = Mat3::from_rotation_z(degrees.to_radians() + angle(seconds, 10));
            (sway * spin * Vec3::X).extend(0.0).into()
        });
    }

    fn mesh(&mut self) {
        let [a, b, c] = self.shape.corners.map(|corner| Vec4::from(corner).truncate());
        let (corners, normal) = (Mat3::from_cols(a, b, c), (b - a).cross(c - a).normalize());
        let rows = self.shape.rows;
        self.vertices.clear();
        for (x, y) in (0..rows).flat_map(|y| (0..rows - y).map(move |x| (x, y))) {
            let base = Vec3::new(x as f32, y as f32, (rows - 1 - x - y) as f32);
            self.vertices.extend(Vec3::AXES.map(|axis| {
                // How near the vertex is to each corner, which is also how much of its colour it
                // has.
                let weights = (base + axis) / rows as f32;
                Vertex::new(corners * weights, normal, weights)
            }));
        }
    }

    fn vertices(&self) -> &[u8] {
        bytemuck::cast_slice(&self.vertices)
    }

    fn generate(&self, encoder: &mut CommandEncoder) -> Result<Geometry> {
        let groups = self.shape.rows.div_ceil(WORKGROUP_SIDE);
        // SAFETY: there is room for all the triangles of this many rows.
        unsafe { self.generator.run(encoder, bytemuck::bytes_of(&self.shape), [groups, groups, 1]) }
    }
}
