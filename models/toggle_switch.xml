<?xml version="1.0" encoding="UTF-8"?>
<!-- Created by libAntimony version v3.3.0 with libSBML version 5.21.2. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model metaid="toggle_switch" id="toggle_switch">
    <listOfCompartments>
      <compartment sboTerm="SBO:0000410" id="default_compartment" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="U" compartment="default_compartment" initialConcentration="85" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="V" compartment="default_compartment" initialConcentration="5" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="basal" value="20" constant="true"/>
      <parameter id="induced" value="400" constant="true"/>
      <parameter id="K" value="100" constant="true"/>
      <parameter id="decay" value="1" constant="true"/>
      <parameter id="stress" value="0.1" constant="true"/>
      <parameter id="damage" value="1" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="MakeU" reversible="false">
        <listOfProducts>
          <speciesReference species="U" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="V"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus/>
              <ci> basal </ci>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> induced </ci>
                  <apply>
                    <power/>
                    <ci> K </ci>
                    <cn type="integer"> 3 </cn>
                  </apply>
                </apply>
                <apply>
                  <plus/>
                  <apply>
                    <power/>
                    <ci> K </ci>
                    <cn type="integer"> 3 </cn>
                  </apply>
                  <apply>
                    <power/>
                    <ci> V </ci>
                    <cn type="integer"> 3 </cn>
                  </apply>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="DecayU" reversible="false">
        <listOfReactants>
          <speciesReference species="U" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <apply>
                <plus/>
                <ci> decay </ci>
                <apply>
                  <divide/>
                  <apply>
                    <times/>
                    <ci> stress </ci>
                    <ci> damage </ci>
                  </apply>
                  <apply>
                    <plus/>
                    <cn type="integer"> 1 </cn>
                    <ci> stress </ci>
                  </apply>
                </apply>
              </apply>
              <ci> U </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="MakeV" reversible="false">
        <listOfProducts>
          <speciesReference species="V" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="U"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus/>
              <ci> basal </ci>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> induced </ci>
                  <apply>
                    <power/>
                    <ci> K </ci>
                    <cn type="integer"> 3 </cn>
                  </apply>
                </apply>
                <apply>
                  <plus/>
                  <apply>
                    <power/>
                    <ci> K </ci>
                    <cn type="integer"> 3 </cn>
                  </apply>
                  <apply>
                    <power/>
                    <ci> U </ci>
                    <cn type="integer"> 3 </cn>
                  </apply>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="DecayV" reversible="false">
        <listOfReactants>
          <speciesReference species="V" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> decay </ci>
              <ci> V </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
