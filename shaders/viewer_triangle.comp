#version 450

// The triangle, as examples/viewer/scene/triangle.rs makes it on the CPU. Each invocation makes one
// of its small triangles.

layout(local_size_x = 8, local_size_y = 8) in;

layout(push_constant) uniform Shape {
    mat3 corners;
    uint rows;
};

// Position, normal and colour. As vec3s, they would be padded.
layout(binding = 0) writeonly buffer Vertices {
    float vertices[][3][3];
};

// The start of a VkDrawIndirectCommand, which is all zeros to begin with.
layout(binding = 1) buffer Arguments {
    uint vertex_count;
    uint instance_count;
};

void main() {
    uvec2 cell = gl_GlobalInvocationID.xy;
    if (cell == uvec2(0)) {
        instance_count = 1;
    }
    if (cell.x + cell.y >= rows) {
        return;
    }
    vec3 base = vec3(cell, rows - 1 - cell.x - cell.y);
    vec3 normal = normalize(cross(corners[1] - corners[0], corners[2] - corners[0]));
    uint first = atomicAdd(vertex_count, 3);
    for (uint corner = 0; corner < 3; corner++) {
        vec3 weights = (base + mat3(1.0)[corner]) / float(rows);
        mat3 vertex = mat3(corners * weights, normal, weights);
        for (uint part = 0; part < 3; part++) {
            vec3 value = vertex[part];
            vertices[first + corner][part] = float[](value.x, value.y, value.z);
        }
    }
}
