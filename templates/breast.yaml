# A breast examination, with any number of findings.
name: breast
concept: 99TESELA:breast-exam Breast examination

form:
  patient_id: patient.id
  patient_name: patient.name
  birth_date: patient.birth_date
  sex: patient.sex
  date: date
  report_id: id

lists:
  birads:
    - RADLEX:RID36036 BI-RADS 0 | 0
    - RADLEX:RID36028 BI-RADS 1 | 1
    - RADLEX:RID36029 BI-RADS 2 | 2
    - RADLEX:RID36041 BI-RADS 3 | 3
    - RADLEX:RID36030 BI-RADS 4 | 4
    - RADLEX:RID36031 BI-RADS 4A | 4a
    - RADLEX:RID36032 BI-RADS 4B | 4b
    - RADLEX:RID36033 BI-RADS 4C | 4c
    - RADLEX:RID36034 BI-RADS 5 | 5
    - RADLEX:RID36035 BI-RADS 6 | 6

items:
  - {date: SCT:399651003 Date of report, field: date, count: 1}
  - code: 99TESELA:family-history Breast cancer in the family
    field: family_history
    of: [yes, no, unknown]
  - code: 99TESELA:composition Breast composition
    field: composition
    of:
      - 99TESELA:composition-a Almost entirely fatty | a
      - 99TESELA:composition-b Scattered fibroglandular density | b
      - 99TESELA:composition-c Heterogeneously dense | c
      - 99TESELA:composition-d Extremely dense | d
  - group: 99TESELA:finding Finding
    field: findings
    count: 0..n
    items:
      - code: 99TESELA:type Type of finding
        field: type
        count: 1
        of:
          - RADLEX:RID39055 Mass
          - RADLEX:RID34642 Calcifications
          - RADLEX:RID34261 Architectural distortion | distortion
          - RADLEX:RID34265 Asymmetry
      - code: RADLEX:RID5821 Laterality
        field: side
        count: 1
        of: [RADLEX:RID5824 Left, RADLEX:RID5825 Right]
      - code: 99TESELA:quadrant Quadrant
        field: quadrant
        of:
          - RADLEX:RID29928 Upper outer
          - RADLEX:RID29931 Upper inner
          - RADLEX:RID29934 Lower outer
          - RADLEX:RID29937 Lower inner
      - {number: 99TESELA:size Largest diameter, field: size, unit: mm}
      - code: 99TESELA:shape Shape
        field: shape
        count: 1
        when: type = mass
        of: [RADLEX:RID29223 Oval, RADLEX:RID29173 Round, RADLEX:RID29215 Irregular]
      - code: 99TESELA:margin Margin
        field: margin
        when: type = mass
        of:
          - RADLEX:RID5707 Circumscribed
          - RADLEX:RID5710 Obscured
          - RADLEX:RID5712 Microlobulated
          - RADLEX:RID5709 Indistinct
          - RADLEX:RID5713 Spiculated
      - {code: RADLEX:RID36027 BI-RADS assessment, field: birads, of: birads}
  - {code: 99TESELA:assessment Overall assessment, field: birads, count: 1, of: birads}
  - {text: 99TESELA:conclusion Conclusion, field: conclusion}
