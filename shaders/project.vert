#version 450

// Projects each vertex, and has the triangle drawn in 1s.

layout(binding = 0) uniform Camera {
    mat4 projection;
};

layout(location = 0) in vec3 position;
layout(location = 0) flat out uint value;

void main() {
    gl_Position = projection * vec4(position, 1.0);
    value = 1;
}
